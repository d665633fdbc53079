"""The line search. A step must lower the barrier objective or the violation, inside a funnel.

The funnel, of Gould and Toint, is a bound on the violation. It narrows whenever a step gives up
some objective, so that the two cannot be traded back and forth for ever.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._util._rounding import rounding

from ._barrier import Point
from ._local import Local

_SUFFICIENT = 1e-4  # of the predicted fall, in Armijo's rule
_SHORTEST = 2.0**-20  # of the longest step
_FIRST_FUNNEL, _LEAST_FUNNEL = 10, 0.01  # times the first violation; of the length of every row


def first_funnel(violation: Array, rows: int) -> Array:
    return jnp.maximum(_FIRST_FUNNEL * violation, _LEAST_FUNNEL * rows)


class Found(NamedTuple):
    share: Array  # of the longest step; 0 if none was accepted
    funnel: Array
    for_objective: Array  # whether the step's gain in the objective outweighs the violation


def backtrack(
    local: Local, move: Point, mu: Array, longest: Array, funnel: Array, hard: Array
) -> Found:
    """Unless the rows are `hard`, their penalty is part of the objective instead."""
    barrier = local.barrier
    slope, violation = (
        local.slope_along(move, mu),
        jnp.where(hard, local.size_of(local.violation), 0),
    )
    for_objective = ~hard | (-slope > 2 * local.worth(barrier.multipliers(move)))
    noise = rounding(local.smooth) + local.noise

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step = carry[0] / 2 * longest
        values = local.values + step * barrier.values(move)
        smooth, evaluated = local.program.evaluate(values)
        rise = smooth - local.smooth + local.penalty_on(evaluated - values) - local.penalty
        rise += barrier.change_along(local.point, move, mu, step) - noise
        after = jnp.where(hard, local.size_of(evaluated - values), 0)
        lower = rise <= _SUFFICIENT * step * jnp.minimum(slope, 0)
        nearer = (after < (1 - _SUFFICIENT * step) * violation) & ~for_objective
        accepted = jnp.isfinite(rise) & (after <= funnel) & (lower | nearer)
        return carry[0] / 2, accepted, accepted & ~lower

    start = jnp.full_like(longest, 2), jnp.bool_(False), jnp.bool_(False)
    share, found, traded = lax.while_loop(lambda c: ~c[1] & (c[0] > _SHORTEST), halve, start)
    funnel = jnp.where(traded, (funnel + violation) / 2, funnel)
    return Found(jnp.where(found, share, 0), funnel, for_objective)
