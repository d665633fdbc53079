"""The one loop that runs every method on every problem."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._model._model import Bound, Model, Reduced
from iadmmn_jax._model._stationarity import Goal, Residuals
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    eps_of,
    fill,
    select,
    structure_of,
    tmap,
    when,
)
from iadmmn_jax.methods._base import Assessment, Method, Record
from iadmmn_jax.methods.adaptive.joint._joint import Referee

from . import _progress
from ._checksum import checksum
from ._solution import History, Monitor, Solution, State
from ._status import Status

_ROUNDINGS = 8  # of the objective: a smaller change is no change


class Limits(NamedTuple):
    tol: Any
    max_steps: Any
    progress: Any = None  # a token of `_progress`


class Start(NamedTuple):
    method: Method
    x: Blocks
    y: Tree = None
    multiplier: Tree = None


def blocks_of(start: Start | State) -> Blocks:
    return start._blocks if isinstance(start, State) else start.x


class Run(NamedTuple):
    state: State
    shown: Record  # what to return if the run ends here
    status: Array
    done: Array
    first_step: Array
    history: History | None


class Loop:
    """A method bound to a problem. It lives for one trace."""

    def __init__(self, bound: Bound, start: Start | State, history: int = 0) -> None:
        self.model, self.history = Model(bound), history
        self.iteration = start.method._iteration(self.model, blocks_of(start), history > 0)

    def init(self, start: Start) -> State:
        iterate = self.iteration.start(start.x, start.y, start.multiplier)
        nan, inf = self.model.scalar(jnp.nan), self.model.scalar(jnp.inf)
        x = Reduced(self.model).extend(iterate.x[: len(start.x)], start.y)
        blank = self.iteration.record_like(iterate, Goal(0.0, x, nan))
        monitor = Monitor(fill(blank, jnp.inf), x, nan, inf, inf, jnp.int32(0))
        bound = self.model.bound
        layout = (len(start.x), bound.y_layout)
        return State(
            jnp.int32(0), start.method, iterate, monitor, checksum(bound), layout, bound.packings
        )

    def resume(self, state: State, tol: Any) -> State:
        """On another problem the state's memory is wrong, so only its point is kept."""

        def restart(state: State) -> State:
            return self.init(Start(state.method, state._blocks))

        state = dataclasses.replace(state, _packings=self.model.bound.packings)
        if not self._is_of_this_form(state):
            return restart(state)
        state = when(state._checksum != checksum(self.model.bound), restart, state)
        return self._measure_best_again(state, tol)

    def _measure_best_again(self, state: State, tol: Any) -> State:
        """A checksum can miss a change, so no objective or claim is taken over from it."""
        best = state._monitor.best
        objective = self.iteration.objective(best.point)
        doubtful = ~(jnp.abs(objective - best.objective) <= _ROUNDINGS * _ulp(objective))
        doubtful = (doubtful | (best.residuals.worst < tol)) & (state.steps > 0)
        unknown = best._replace(objective=objective, residuals=fill(best.residuals, jnp.inf))
        monitor = state._monitor._replace(best=select(doubtful, unknown, best))
        return dataclasses.replace(state, _monitor=monitor)

    def _is_of_this_form(self, state: State) -> bool:
        """Other functions may get another form of the method, which carries other things."""
        ours = jax.eval_shape(lambda: self.iteration.start(state._blocks, None, None))
        return bool(structure_of(ours) == structure_of(state._iterate))

    def _observe(self, state: State, tol: Any) -> tuple[Assessment, Monitor]:
        monitor = state._monitor
        goal = Goal(tol, monitor.start, monitor.first_objective)
        seen = self.iteration.assess(state._iterate, goal)
        if self.iteration.needs_confirming:
            seen = seen._replace(record=self._confirmed(seen.record, goal))
        better = seen.finite & self.iteration.prefers(seen.record, monitor.best, tol)
        best = select(better | (state.steps == 0), seen.record, monitor.best)
        gain = monitor.objective - best.objective
        moved = (gain if self.iteration.descends else jnp.abs(gain)) > _ROUNDINGS * _ulp(
            best.objective
        )
        residual = jnp.minimum(best.residuals.worst, seen.settled)
        closer = residual < 0.99 * monitor.residual
        return seen, Monitor(
            best=best,
            start=monitor.start,
            first_objective=jnp.where(state.steps == 0, best.objective, monitor.first_objective),
            objective=jnp.where(moved, best.objective, monitor.objective),
            residual=jnp.where(closer, residual, monitor.residual),
            idle=jnp.where(moved | closer, 0, monitor.idle + 1),
        )

    def _confirmed(self, record: Record, goal: Goal) -> Record:
        """Put a point that passes a method's own cheap test to the whole stopping test."""

        def confirm(in_x: Array) -> Array:
            whole = Referee(Reduced(self.model)).residual(
                *self.iteration.primal(record.point), goal
            )
            return jnp.maximum(in_x, whole)

        residuals = record.residuals
        in_x = when(residuals.worst < goal.tol, confirm, residuals.stationarity_x)
        return record._replace(residuals=residuals._replace(stationarity_x=in_x))

    def _status(self, state: State, seen: Assessment, monitor: Monitor, tol: Any) -> Array:
        residual = monitor.best.residuals.worst
        stuck, near = (tol > 0) & seen.failed, residual < eps_of(residual) ** (1 / 3)
        cases = {
            Status.NOT_FINITE_START: ~seen.finite & (state.steps == 0),
            Status.CONVERGED: residual < tol,
            Status.DIVERGED: ~seen.finite & (seen.failed | (not self.iteration.recovers)),
            Status.INFEASIBLE: seen.infeasible,
            Status.SETTLED: seen.settled < tol,
            Status.LINE_SEARCH_FAILED: stuck & ~near,
            Status.STALLED: stuck | (tol > 0) & (monitor.idle >= self.iteration.patience),
        }
        status = jnp.int32(Status.MAX_STEPS)
        for code, applies in reversed(cases.items()):
            if applies is not False:
                status = jnp.where(applies, jnp.int32(code), status)
        return status

    def _review(self, state: State, seen: Assessment, monitor: Monitor) -> State:
        iterate = self.iteration.review(state._iterate, seen, monitor.best, state.steps)
        return dataclasses.replace(state, _iterate=iterate, _monitor=monitor)

    def _advance(self, state: State, count: Array) -> State:
        def advance(k: Array, iterate: Any) -> Any:
            return self.iteration.advance(iterate, state.steps + k)

        iterate = lax.fori_loop(jnp.int32(0), count, advance, state._iterate)
        return dataclasses.replace(state, _iterate=iterate, steps=state.steps + count)

    def step(self, state: State) -> State:
        state = state if self._is_of_this_form(state) else self.resume(state, 0.0)
        due = state.steps % self.iteration.period == 0
        state = when(due, lambda s: self._review(s, *self._observe(s, 0.0)), state)
        return self._advance(state, jnp.int32(1))

    def begin(self, state: State) -> Run:
        history = None
        if self.history:
            blank = jnp.full(self.history, jnp.nan, self.model.dtype)
            history = History(*[blank] * len(History._fields))
        status = jnp.int32(Status.MAX_STEPS)
        return Run(state, state._monitor.best, status, jnp.bool_(False), state.steps, history)

    def round(self, run: Run, limits: Limits) -> Run:
        """Check the iterate and, unless that ends the run, step on to the next check.

        A check that ends the run leaves the state alone, and a check between two due ones only
        feeds the history. So the iterates do not depend on where a run was cut and resumed.
        """
        state, period = run.state, self.iteration.period
        seen, monitor = self._observe(state, limits.tol)
        status = self._status(state, seen, monitor, limits.tol)
        taken, due = state.steps - run.first_step, state.steps % period == 0
        left = limits.max_steps - taken
        done = run.done | (left <= 0) | due & (status != Status.MAX_STEPS)

        history = run.history
        if history is not None:
            row = History(seen.record.objective, *seen.record.residuals, seen.beta, seen.lyapunov)
            history = tmap(lambda column, v: column.at[taken].set(v, mode="drop"), history, row)
        if limits.progress is not None:
            best = monitor.best
            _progress.report(limits.progress, taken, best.objective, best.residuals.worst, done)

        state = when(due & ~done, lambda s: self._review(s, seen, monitor), state)
        count = jnp.minimum(1 if self.history else period - state.steps % period, left)
        count, resting = _in_step(jnp.where(done, 0, count).astype(jnp.int32))
        state = select(resting, state, self._advance(state, count))
        return Run(state, monitor.best, status, done, run.first_step, history)

    def finish(self, run: Run, tol: Any) -> Solution:
        state, status = run.state, run.status
        x, y, multiplier, residuals = self.iteration.finish(
            state._iterate, run.shown, status == Status.DIVERGED
        )
        inexact = (status == Status.CONVERGED) & ~(residuals.worst < tol)
        status = jnp.where(inexact, jnp.int32(Status.STALLED), status)
        objective, residuals = run.shown.objective, Residuals(*residuals)
        return Solution(
            x, y, multiplier, objective, state.steps, status, residuals, run.history, state
        )

    def run(self, start: Start | State, limits: Limits) -> Run:
        state = self.resume(start, limits.tol) if isinstance(start, State) else self.init(start)
        return self.complete(self.begin(state), limits)

    def complete(self, run: Run, limits: Limits) -> Run:
        return lax.while_loop(lambda r: ~r.done, lambda r: self.round(r, limits), run)


@jax.custom_batching.custom_vmap
def _in_step(count: Array) -> tuple[Array, Array]:
    """The steps to take now, and whether to discard them.

    Under `vmap` all members take the same number, so the steps need no masking one by one.
    """
    return count, jnp.bool_(False)


@_in_step.def_vmap
def _in_step_batch(_: int, batched: Any, counts: Array) -> Any:
    least, resting = _in_step(jnp.min(jnp.where(counts > 0, counts, jnp.max(counts))))
    return (least, resting | (counts == 0)), (False, True)


def _ulp(value: Array) -> Array:
    return eps_of(value) * jnp.abs(value)
