"""What the loop remembers from check to check, and the status that follows from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._model import Model
from iadmmn_jax._stopping import _kinks, _unbounded
from iadmmn_jax._stopping._goal import Goal
from iadmmn_jax._stopping._unbounded import Descent
from iadmmn_jax._stopping._verdict import Point, Verdict
from iadmmn_jax._util._rounding import rounding
from iadmmn_jax._util._trees import Blocks, eps_of, fill, select, stored
from iadmmn_jax.methods._base import Check, Iteration, Record, Stepwise

from ._status import Status

_CLOSER = 0.99  # of the lowest residual so far, under which a residual is progress


class Monitor(NamedTuple):
    best: Record
    start: Blocks
    first_objective: Array
    objective: Array  # at the last sign of progress
    residual: Array  # the lowest so far
    idle: Array  # checks since then
    descent: Descent
    verdict: Verdict

    @classmethod
    def first(cls, model: Model, iteration: Iteration, iterate: Any, x: Blocks) -> "Monitor":
        nan, inf = model.scalar(jnp.nan), model.scalar(jnp.inf)
        blank = fill(iteration.record_like(iterate, Goal(0.0, x, nan)), jnp.inf)
        verdict = Verdict.first(model.dtype, isinstance(iteration, Stepwise))
        return cls(blank, x, nan, inf, inf, jnp.int32(0), Descent.first(model), verdict)

    def goal(self, tol: Any) -> Goal:
        return Goal(tol, self.start, self.first_objective)

    def after(
        self, model: Model, iteration: Iteration, check: Check, steps: Array, tol: Any
    ) -> "Monitor":
        # A nudge has led nowhere if the run takes twice as long again to come back, or breaks down.
        nudged_at, patience = self.verdict.nudged_at, iteration.patience * iteration.period
        lost = (self.verdict.level < tol) & (steps - nudged_at > 2 * nudged_at + patience)
        verdict, kept = self.verdict.after(
            check.progress,
            *(Point(record.objective, record.residuals) for record in (check.record, self.best)),
            steps=steps,
            period=iteration.period,
            stuck=check.failed | lost | ~check.finite,
            tol=tol,
        )
        passes = (verdict.nudged_at == steps) | verdict.converged
        better = check.finite & ~kept & (passes | iteration.prefers(check.record, self.best))
        best = select(stored(better | (steps == 0)), check.record, self.best)
        gain = self.objective - best.objective
        moved = (gain if iteration.descends else jnp.abs(gain)) > rounding(best.objective)
        residual = jnp.minimum(best.residuals.worst, check.settled)
        closer = residual < _CLOSER * self.residual
        violation = None if model.traced.g is None else best.residuals.feasibility
        return Monitor(
            best=best,
            start=self.start,
            first_objective=jnp.where(steps == 0, best.objective, self.first_objective),
            objective=jnp.where(moved, best.objective, self.objective),
            residual=jnp.where(closer, residual, self.residual),
            idle=jnp.where(moved | closer | (residual < tol), 0, self.idle + 1),
            descent=self.descent.after(best.objective, violation, steps <= iteration.period),
            verdict=verdict,
        )

    def status(self, iteration: Iteration, check: Check, steps: Array, tol: Any) -> Array:
        """`MAX_STEPS` if the run may go on."""
        residual = self.best.residuals.worst
        stuck = (tol > 0) & check.failed & ~(residual < tol)
        near = residual < eps_of(residual) ** (1 / 3)
        cases = {
            Status.NOT_FINITE_START: ~check.finite & (steps == 0),
            Status.UNBOUNDED: check.unbounded,
            Status.CONVERGED: self.verdict.converged & (residual < tol),
            Status.DIVERGED: ~check.finite,
            Status.INFEASIBLE: check.infeasible,
            Status.SETTLED: check.settled < tol,
            Status.LINE_SEARCH_FAILED: stuck & ~near,
            Status.STALLED: stuck | (tol > 0) & (self.idle >= iteration.patience),
        }
        status = jnp.int32(Status.MAX_STEPS)
        for code, applies in reversed(cases.items()):
            if applies is not False:
                status = jnp.where(applies, jnp.int32(code), status)
        return status

    def suspicions(self, last: Record, status: Array, steps: Array, tol: Any) -> Array:
        """Whether a run with this status may have an objective with no floor; and a kink."""
        gave_up = (status == Status.LINE_SEARCH_FAILED) | (status == Status.STALLED)
        ran_out = (status == Status.MAX_STEPS) & (tol > 0)
        fell = gave_up | (status == Status.DIVERGED) | ran_out & (steps >= _unbounded.LEAST_STEPS)
        fell &= self.descent.is_suspect(last.objective, self.goal(tol))
        return jnp.stack([fell, gave_up | ran_out & (steps >= _kinks.LEAST_STEPS)])
