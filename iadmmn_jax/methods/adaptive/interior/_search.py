"""The line search. A step must lower the barrier objective or the violation, inside a funnel.

The funnel, of Gould and Toint, is a bound on the violation. It narrows whenever a step gives up
some objective, so that the two cannot be traded back and forth for ever.

A straight step leaves a curved row, so that even a good one may raise both, which is Maratos's
effect. The search then follows an arc, by Fletcher's second-order correction from the same factors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._util._rounding import rounding
from iadmmn_jax._util._trees import fill, select, when
from iadmmn_jax._util._vectors import sums

from ._barrier import Point
from ._local import Local
from ._newton import System

_SUFFICIENT = 1e-4  # of the predicted fall, in Armijo's rule
_SHORTEST = 2.0**-20  # of the longest step
_FIRST_FUNNEL, _LEAST_FUNNEL = 10, 0.01  # times the first violation; of the length of every row


def first_funnel(violation: Array, rows: int) -> Array:
    return jnp.maximum(_FIRST_FUNNEL * violation, _LEAST_FUNNEL * rows)


class Found(NamedTuple):
    share: Array  # of the longest step; 0 if none was accepted
    correction: Point  # to add to that step
    surplus: Array  # of the inequalities over their slacks, after both
    funnel: Array
    for_objective: Array  # whether the step's gain in the objective outweighs the violation
    gained: Array  # whether a search has lowered the objective

    @classmethod
    def whole(cls, move: Point, funnel: Array) -> "Found":
        nothing, yes = fill(move, 0), jnp.bool_(True)
        return cls(jnp.ones_like(funnel), nothing, nothing.inner, funnel, yes, ~yes)


class _Trial(NamedTuple):
    judged: Array  # trials so far
    share: Array
    correction: Point
    bend: Array  # what the rows miss their linearisation by
    surplus: Array
    accepted: Array
    traded: Array  # whether it gives up some objective


class Search:
    """Unless the rows are `hard`, their penalty is part of the objective instead.

    The `system` gives the corrections, and is None where the rows are affine.
    """

    def __init__(
        self, local: Local, system: System | None, move: Point, mu: Array, hard: Array
    ) -> None:
        self.local, self.system, self.move, self.mu, self.hard = local, system, move, mu, hard
        of_rows = local.barrier.multipliers(move)
        self.slope, worth = sums(local.slopes_along(move, mu), local.worths(of_rows))
        self.for_objective = ~hard | (-self.slope > 2 * worth)
        self.violation = jnp.where(hard, local.infeasibility, 0)

    def run(self, longest: Array, funnel: Array) -> Found:
        """The trials are the longest step, the same with a correction, and then halves."""
        # After a nudge the point can lie outside the funnel, where no step would be accepted.
        funnel = jnp.where(self.violation > funnel, _FIRST_FUNNEL * self.violation, funnel)

        def attempt(last: _Trial) -> _Trial:
            trial = when(last.judged > 0, lambda last: self._following(last, longest), last)
            return self._judged(trial, longest, funnel)

        whole, no = Found.whole(self.move, funnel), jnp.bool_(False)
        zeros = whole.surplus
        first = _Trial(jnp.int32(0), whole.share, whole.correction, zeros, zeros, no, no)
        last = lax.while_loop(lambda t: ~t.accepted & (t.share > _SHORTEST), attempt, first)
        taken = last.share, last.correction, last.surplus
        share, correction, surplus = select(last.accepted, taken, fill(taken, 0))
        funnel = jnp.where(last.traded, (funnel + self.violation) / 2, funnel)
        gained = last.accepted & ~last.traded
        return Found(share, correction, surplus, funnel, self.for_objective, gained)

    def _following(self, last: _Trial, longest: Array) -> _Trial:
        """A correction falls with the square of the step. One that is longer than it is dropped."""
        if self.system is None:
            return last._replace(share=last.share / 2)
        local, barrier = self.local, self.local.barrier
        cut = jnp.where(last.judged > 1, 0.5, 1).astype(longest.dtype)
        further = self.system.direction(jnp.zeros_like(local.point.gaps), last.bend).move
        correction = barrier.scaled(ot.add(last.correction, further), cut**2, 0, 0)
        share = cut * last.share
        of_correction, of_move = local.extents(*map(barrier.values, (correction, self.move)))
        slight = of_correction < share * longest * of_move
        return last._replace(share=share, correction=select(slight, correction, fill(further, 0)))

    def _judged(self, trial: _Trial, longest: Array, funnel: Array) -> _Trial:
        local, barrier, step = self.local, self.local.barrier, trial.share * longest
        move = ot.add(ot.scale(step, self.move), trial.correction)
        values = local.values + barrier.values(move)
        smooth, evaluated = local.program.evaluate(values)
        unmet = evaluated - values
        surplus = barrier.surplus(jnp.where(self.hard, unmet, 0))
        penalty, of_barrier, after = sums(
            local.penalties(unmet),
            barrier.changes_along(local.point, move, self.mu),
            local.in_lengths(jnp.where(self.hard, unmet - surplus, 0)),
        )
        rise = smooth - local.smooth + penalty - local.penalty + of_barrier
        noise = rounding(local.smooth) + local.noise
        lower = rise - noise <= _SUFFICIENT * step * jnp.minimum(self.slope, 0)
        nearer = (after < (1 - _SUFFICIENT * step) * self.violation) & ~self.for_objective
        # A step that adds to the violation gets its correction, whether or not it would pass.
        ready = (trial.judged > 0) | (after <= self.violation) | (self.system is None)
        accepted = jnp.isfinite(rise) & (after <= funnel) & (lower | nearer) & ready
        bend = unmet - surplus - local.violation - step * local.shifts(self.move)
        return trial._replace(
            judged=trial.judged + 1,
            bend=jnp.where(local.program.is_row, bend, 0),
            surplus=surplus,
            accepted=accepted,
            traded=accepted & ~lower,
        )
