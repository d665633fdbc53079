"""The line search. A step must lower the barrier objective or the violation, inside a funnel.

The funnel, of Gould and Toint, is a bound on the violation. It narrows whenever a step gives up
some objective, so that the two cannot be traded back and forth for ever.

Along a curved row even a good step may raise both, which is Maratos's effect. So a whole step may
lower the Lagrangian instead, as in Ulbrich's filter method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._util._rounding import rounding
from iadmmn_jax._util._vectors import sums

from ._barrier import Point
from ._local import Local

_SUFFICIENT = 1e-4  # of the predicted fall, in Armijo's rule
_WHOLE = 0.99  # of Newton's step
_SHORTEST = 2.0**-20  # of the longest step
_FIRST_FUNNEL, _LEAST_FUNNEL = 10, 0.01  # times the first violation; of the length of every row


def first_funnel(violation: Array, rows: int) -> Array:
    return jnp.maximum(_FIRST_FUNNEL * violation, _LEAST_FUNNEL * rows)


class Found(NamedTuple):
    share: Array  # of the longest step; 0 if none was accepted
    funnel: Array
    for_objective: Array  # whether the step's gain in the objective outweighs the violation
    surplus: Array  # of the inequalities over their slacks, after the step


class _Trial(NamedTuple):
    share: Array
    accepted: Array
    traded: Array  # whether it gives up some objective
    surplus: Array


def backtrack(
    local: Local, move: Point, mu: Array, longest: Array, funnel: Array, hard: Array
) -> Found:
    """Unless the rows are `hard`, their penalty is part of the objective instead."""
    barrier = local.barrier
    slope, worth = sums(local.slopes_along(move, mu), local.worths(barrier.multipliers(move)))
    violation, for_objective = jnp.where(hard, local.infeasibility, 0), ~hard | (-slope > 2 * worth)
    noise = rounding(local.smooth) + local.noise

    def halve(last: _Trial) -> _Trial:
        step = last.share / 2 * longest
        values = local.values + step * barrier.values(move)
        smooth, evaluated = local.program.evaluate(values)
        unmet = jnp.where(hard, evaluated - values, 0)
        surplus = barrier.surplus(unmet)
        bend = jnp.where(hard, unmet - surplus - (1 - step) * local.violation, 0)
        penalty, of_barrier, after, of_bend = sums(
            local.penalties(evaluated - values),
            barrier.changes_along(local.point, move, mu, step),
            local.in_lengths(unmet - surplus),
            bend * (local.multipliers + step * barrier.multipliers(move)),
        )
        rise = smooth - local.smooth + penalty - local.penalty + of_barrier - noise
        enough = _SUFFICIENT * step * jnp.minimum(slope, 0)
        lower = rise <= enough
        follows_bend = (rise + of_bend <= enough) & (step > _WHOLE) & for_objective
        nearer = (after < (1 - _SUFFICIENT * step) * violation) & ~for_objective
        accepted = jnp.isfinite(rise) & (after <= funnel) & (lower | follows_bend | nearer)
        return _Trial(last.share / 2, accepted, accepted & ~lower, jnp.where(accepted, surplus, 0))

    no = jnp.bool_(False)
    first = _Trial(jnp.full_like(longest, 2), no, no, jnp.zeros_like(local.values))
    last = lax.while_loop(lambda last: ~last.accepted & (last.share > _SHORTEST), halve, first)
    funnel = jnp.where(last.traded, (funnel + violation) / 2, funnel)
    return Found(jnp.where(last.accepted, last.share, 0), funnel, for_objective, last.surplus)
