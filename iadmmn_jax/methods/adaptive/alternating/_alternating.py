"""The two phases of a low-rank model, and the hand-over from the first to the second."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._stopping._goal import Goal
from iadmmn_jax._util._rounding import rounding
from iadmmn_jax._util._trees import Blocks, Tree, leaves, only_if, select, stored, when
from iadmmn_jax.methods._base import Check
from iadmmn_jax.methods.adaptive.secant._secant import Findings, Iterate, Search

from ._row_secant import RowSecant
from ._sweeps import Penalty, Split, Sweeper

# The sweeps end at a round that gains less than this share of the objective's height. From 1e-4 to
# 1e-2 serve alike.
_LEAST_GAIN = 1e-3


class Round(NamedTuple):
    """What the last check found of the sweeps."""

    going: Any
    objective: Any  # at the lowest point; NaN before the first check
    gain: Any
    beta: Any
    radius: Any


class Sweeps(NamedTuple):
    round: Array  # a `Round`, stacked so that one kernel updates it
    lowest: Blocks
    split: Split


def reason_not_to_sweep(view: LowRank) -> str | None:
    model, wide = view.model, [factor for factor in view.factors if factor.rows]
    if view.listed:
        return "the entries are listed"
    if not all(factor.has_separate_rows for factor in view.factors):
        return "an entry of h depends on several rows of a factor"
    if not model.F_is_centred_ridge(view.like):
        return "F is not a ridge"
    if model.G_curvature:
        return None
    if len(wide) > 2 or len(leaves(model.y_like)) > 1:
        return "h is more than one product of two factors"
    if model.traced.L_G is None and view.growth.operation:
        return f"`{view.growth.operation}` leaves G's curvature without a bound"
    return None


class Alternating(RowSecant):
    def __init__(self, view: LowRank, x: Blocks) -> None:
        super().__init__(view, x, "alternating")
        self.sweeper = Sweeper(view)

    def period_at(self, steps: Array) -> Any:
        """An even number, as over-relaxed sweeps alternate in sign."""
        return jnp.maximum(super().period_at(steps), self.period)

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        iterate = super().start(x, y, multiplier)
        first = jnp.array(Round(True, jnp.nan, jnp.inf, 1, 1), self.model.dtype)
        return iterate._replace(
            sweeps=Sweeps(first, iterate.x, self.sweeper.first_split(iterate.x))
        )

    def _judged(self, inputs: tuple[Blocks, Array]) -> Array:
        x, last, model = inputs[0], Round(*inputs[1]), self.view.model
        h, first, rest = self.view.h(x), jnp.isnan(last.objective), model.F(x) + model.f(x)
        objective = rest + model.G(h)
        penalty, height = self.sweeper.penalty(h, last.beta, first)
        gain = jnp.where(first, jnp.inf, last.objective - objective)
        going = jnp.isfinite(objective) & (first | (gain > _LEAST_GAIN * (height + jnp.abs(rest))))
        lowest = jnp.where(gain > 0, objective, last.objective)
        return jnp.array(Round(going, lowest, gain, *penalty), model.dtype)

    def check(self, iterate: Iterate, goal: Goal) -> Check[Findings]:
        """A round of sweeps that rises is dropped, and ends them.

        While they go on, only a check that somebody reads measures the residual.
        """
        stacked, lowest, _ = iterate.sweeps
        last = Round(*stacked)
        swept = last.going > 0
        stacked = stored(only_if(swept, self._judged, (iterate.x, stacked), stacked))
        now = Round(*stacked)
        x = select(swept & ~(now.gain > 0), lowest, iterate.x)
        wanted, blank = (
            ~((now.going > 0) & goal.unread),
            iterate.survey._replace(objective=now.objective),
        )
        survey = only_if(wanted, lambda x: self.survey(x, goal.steps), x, blank)
        check = self.tested(iterate, Findings(x, survey, stacked), goal)
        residuals = check.record.residuals.with_failure(jnp.where(wanted, 0, jnp.inf))
        gain = jnp.where(
            swept, jnp.abs(now.gain) + rounding(now.objective), Search(*iterate.search).gain
        )
        return check._replace(
            record=check.record._replace(residuals=residuals),
            beta=jnp.where(goal.steps == 0, now.beta, last.going * last.beta),
            progress=check.progress._replace(gain=jnp.fmin(gain, jnp.inf)),
        )

    def adapt(self, iterate: Iterate, check: Check[Findings], steps: Array) -> Iterate:
        x, _, stacked = check.findings
        sweeps = iterate.sweeps._replace(round=stacked, lowest=x)
        aim, sweeping = self.leap(x), (Round(*stacked).going > 0) & (steps > 0)
        iterate = self.begun(iterate, check, steps, aim)
        return iterate._replace(x=select(sweeping, aim, x), sweeps=sweeps)

    def advance(self, iterate: Iterate, steps: Array, count: Array) -> Iterate:
        """Under `vmap`, each kind of step costs only if some member takes it."""
        sweeps, now = iterate.sweeps, Round(*iterate.sweeps.round)
        sweep = functools.partial(self.sweeper.sweep, Penalty(now.beta, now.radius))
        repeated = functools.partial(self.repeat, sweep, steps=steps, count=count)
        with jax.named_scope("sweeps"):
            x, split = when(now.going > 0, repeated, (iterate.x, sweeps.split))
        secant = functools.partial(super().advance, steps=steps, count=count)
        iterate = when(now.going == 0, secant, iterate._replace(x=x, sweeps=None))
        return iterate._replace(sweeps=sweeps._replace(split=split))
