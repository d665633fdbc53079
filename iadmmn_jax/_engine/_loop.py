"""The one loop that runs every method on every problem."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iadmmn_jax._model._model import Model, Reduced, TracedProblem
from iadmmn_jax._stopping._goal import Goal, Residuals, default_tolerance
from iadmmn_jax._stopping._kinks import is_on_a_kink
from iadmmn_jax._stopping._unbounded import is_unbounded
from iadmmn_jax._tracing._compile import phase
from iadmmn_jax._util._rounding import rounding
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    after,
    fill,
    only_if,
    select,
    structure_of,
    tmap,
    when,
)
from iadmmn_jax.methods._base import Check, Record, Stepwise
from iadmmn_jax.methods._method import Method

from . import _progress
from ._checksum import checksum
from ._monitor import Monitor
from ._solution import History, Solution, State
from ._status import Status

_STOPPED = np.int32(Status.STOPPED)


class Limits(NamedTuple):
    tol: Any
    max_steps: Any
    progress: Any = None  # a token of `_progress`
    stop: Any = None  # these two are from `_stops`
    callback: Any = None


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
    """A method applied to a problem. It lives for one trace."""

    def __init__(self, traced: TracedProblem, start: Start | State, history: int = 0) -> None:
        self.model, self.history = Model(traced), history
        self.iteration = start.method._iteration(self.model, blocks_of(start), history > 0)

    @phase("start")
    def init(self, start: Start) -> State:
        return self._first_state(start, self.iteration.start(start.x, start.y, start.multiplier))

    def _first_state(self, start: Start, iterate: Any) -> State:
        x = Reduced(self.model).extend(iterate.x[: len(start.x)], start.y)
        traced = self.model.traced
        return State(
            steps=jnp.int32(0),
            method=start.method,
            _iterate=iterate,
            _monitor=Monitor.first(self.model, self.iteration, iterate, x),
            _checksum=checksum(traced),
            _layout=(len(start.x), traced.y_layout),
            _form=self.iteration.form,
            _packings=traced.packings,
        )

    def resume(self, state: State) -> State:
        """On another problem the state's memory is wrong, so only its point is kept."""

        def afresh(state: State) -> State:
            iterate = self.iteration.warm_start(state._iterate, state._blocks)
            return self._first_state(Start(state.method, state._blocks), iterate)

        state = dataclasses.replace(state, _packings=self.model.traced.packings)
        if not self._is_of_this_form(state):
            return self.init(Start(state.method, state._blocks))
        state = when(state._checksum != checksum(self.model.traced), afresh, state)
        return self._measure_best_again(state)

    def _measure_best_again(self, state: State) -> State:
        """A checksum can miss a change, so no objective or claim is taken over from it."""
        best = state._monitor.best
        objective = self.iteration.objective(best.point)
        doubtful = ~(jnp.abs(objective - best.objective) <= rounding(objective))
        unknown = best._replace(objective=objective, residuals=fill(best.residuals, jnp.inf))
        monitor = state._monitor._replace(best=select(doubtful & (state.steps > 0), unknown, best))
        return dataclasses.replace(state, _monitor=monitor)

    def _is_of_this_form(self, state: State) -> bool:
        """Other functions may get another form of the method, which carries other things."""
        if state._form != self.iteration.form:
            return False
        ours = jax.eval_shape(lambda: self.iteration.start(state._blocks, None, None))
        return bool(structure_of(ours) == structure_of(state._iterate))

    @phase("check")
    def _check(self, state: State, goal: Goal) -> tuple[Check, Monitor]:
        check = self.iteration.check(state._iterate, goal._replace(steps=state.steps))
        monitor = state._monitor.after(self.model, self.iteration, check, state.steps, goal.tol)
        nudges = monitor.verdict.nudged_at == state.steps
        gained = monitor.first_objective - check.record.objective
        return check._replace(nudges=nudges, gained=gained), monitor

    def _answer(self, state: State, check: Check, monitor: Monitor) -> State:
        """What follows at once from a check: a `Stepwise` iteration steps, and any other adapts."""
        if isinstance(self.iteration, Stepwise):
            with jax.named_scope("step"):
                iterate, steps = self.iteration.step(state._iterate, check), state.steps + 1
        else:
            with jax.named_scope("adapt"):
                iterate = self.iteration.adapt(state._iterate, check, state.steps)
            steps = state.steps
        return dataclasses.replace(state, steps=steps, _iterate=iterate, _monitor=monitor)

    def _unchecked_steps(self, state: State, count: Array) -> State:
        """The steps of a `Periodic` iteration."""
        iteration = self.iteration
        if isinstance(iteration, Stepwise):
            return state
        count, resting = _in_step(count.astype(jnp.int32))
        iterate = iteration.advance(state._iterate, state.steps, count)
        moved = dataclasses.replace(state, _iterate=iterate, steps=state.steps + count)
        return select(resting, state, moved)

    def step(self, state: State) -> State:
        state = state if self._is_of_this_form(state) else self.resume(state)
        due = state.steps % self.iteration.period_at(state.steps) == 0
        # The tolerance only decides when to nudge, as a solve with the default would.
        goal = state._monitor.goal(default_tolerance(self.model.dtype))._replace(unread=True)
        state = when(due, lambda s: self._answer(s, *self._check(s, goal)), state)
        return self._unchecked_steps(state, jnp.int32(1))

    def first_run(self, start: Start | State, limits: Limits) -> Run:
        state = self.resume(start) if isinstance(start, State) else self.init(start)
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
        A run that the user stops stays where it is, and its next check is its last.
        """
        state, period = run.state, self.iteration.period_at(run.state.steps)
        taken, due = state.steps - run.first_step, state.steps % period == 0
        stopped = run.status == Status.STOPPED
        left = jnp.where(stopped, 0, limits.max_steps - taken)
        goal = self._goal(state._monitor, limits, ending=left <= 0)._replace(wanted=~run.done)
        check, monitor = self._check(state, goal)
        status = monitor.status(self.iteration, check, state.steps, limits.tol)
        done = run.done | (left <= 0) | due & (status != Status.MAX_STEPS)
        if limits.stop is not None or limits.callback is not None:
            asked = (due | done) & ~(run.done | stopped)
            stopped |= self._user_stops(limits, asked, monitor.best, state.steps)
            status = jnp.where(stopped & (~done | (status == Status.MAX_STEPS)), _STOPPED, status)
        halted = done | stopped

        history = run.history
        if history is not None:
            row = History(
                check.record.objective, *check.record.residuals, check.beta, check.lyapunov
            )
            history = tmap(lambda column, v: column.at[taken].set(v, mode="drop"), history, row)
        if limits.progress is not None:
            best = monitor.best
            _progress.report(limits.progress, taken, best.objective, best.residuals.worst, done)

        state = when(due & ~halted, lambda s: self._answer(s, check, monitor), state)
        count = jnp.minimum(1 if self.history else period - state.steps % period, left)
        state = self._unchecked_steps(state, jnp.where(halted, 0, count))
        return Run(state, monitor.best, status, done, run.first_step, history)

    def _user_stops(self, limits: Limits, asked: Array, best: Record, steps: Array) -> Array:
        """The user sees the point that the run would return."""

        def ask(best: Record) -> Array:
            x = self.iteration.reduced(best.point)[1][: len(self.model.terms)]
            rules = (rule for rule in (limits.callback, limits.stop) if rule is not None)
            return jnp.any(jnp.stack([rule(x, best.objective, steps) for rule in rules]))

        return only_if(asked, ask, best, jnp.bool_(False))

    def _goal(self, monitor: Monitor, limits: Limits, ending: Array) -> Goal:
        watched = self.history > 0 or limits.progress is not None
        return monitor.goal(limits.tol)._replace(unread=~ending & (not watched))

    @phase("finish")
    def finish(self, run: Run, tol: Any) -> Solution:
        state, status, shown = run.state, run.status, run.shown
        x, y, multiplier, residuals = self.iteration.finish(
            state._iterate, shown, status == Status.DIVERGED
        )
        inexact = (status == Status.CONVERGED) & ~(residuals.worst < tol)
        return Solution(
            x=x,
            y=y,
            multiplier=multiplier,
            objective=shown.objective,
            steps=state.steps,
            status=jnp.where(inexact, jnp.int32(Status.STALLED), status),
            residuals=Residuals(*residuals),
            history=run.history,
            state=state,
            form=state._form,
            _on_a_kink=jnp.bool_(False),
        )

    def suspicions(self, run: Run, tol: Any) -> Array:
        found = run.state._monitor.suspicions(run.shown, run.status, run.state.steps, tol)
        return found & np.array([not self.iteration.finds_rays, True])

    @phase("diagnose")
    def diagnose(self, run: Run, tol: Any) -> tuple[Array, Array]:
        """Why a run has failed: whether its objective is unbounded, and whether it is on a kink."""
        monitor, suspected = run.state._monitor, self.suspicions(run, tol)
        model, x = self.iteration.reduced(run.shown.point)

        def causes(x: Blocks) -> Array:
            rays = self.iteration.finds_rays
            falls = not rays and is_unbounded(model, x, monitor.descent, monitor.goal(tol))
            return suspected & jnp.stack([falls, is_on_a_kink(Reduced(self.model), x)])

        unbounded, kinked = only_if(jnp.any(suspected), causes, x, suspected)
        return unbounded, kinked & ~unbounded

    def result(self, run: Run, tol: Any) -> Solution:
        """`diagnose` and then `finish`, so that their large arrays can share memory."""
        causes = self.diagnose(run, tol)
        return with_causes(
            self.finish(run._replace(shown=after(causes[0], run.shown)), tol), *causes
        )

    def complete(self, run: Run, limits: Limits, steps: Array | None = None) -> Run:
        """Go on until the run ends, or pause after the round that brings so many more `steps`."""
        first = run.state.steps

        def going(run: Run) -> Array:
            return ~run.done if steps is None else ~run.done & (run.state.steps - first < steps)

        with jax.named_scope("rounds"):
            return lax.while_loop(going, lambda r: self.round(r, limits), run)


def with_causes(solution: Solution, unbounded: Array, kinked: Array) -> Solution:
    status = jnp.where(unbounded, jnp.int32(Status.UNBOUNDED), solution.status)
    return dataclasses.replace(solution, status=status, _on_a_kink=kinked)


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
