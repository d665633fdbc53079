"""What the loop asks of a method."""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._stopping._goal import Goal, Residuals
from iadmmn_jax._stopping._verdict import Progress
from iadmmn_jax._util._hardware import branches_are_dear
from iadmmn_jax._util._trees import Blocks, LinearMap, Tree

Iterate = TypeVar("Iterate")  # what a method carries: a pytree with an `x`
Findings = TypeVar("Findings")  # what its check has worked out that its steps can use


class Record(NamedTuple):
    """A point that a solve can return, and what was measured there."""

    point: Tree
    objective: Array
    residuals: Residuals
    steps: Blocks  # the proximal steps that the residuals were measured with


class PrimalDual(NamedTuple):
    """The point of a `Record` where there is a g."""

    x: Blocks
    z: Tree  # the y in the domain of g
    subgradient: Tree  # of g at z
    penalty: Tree  # one at which z is a fixed point of g's proximal map, for derivatives
    sums: Any = None  # the same three for the sum of each block on a simplex, where those are rows


class Check(NamedTuple, Generic[Findings]):
    """What holds at an iterate."""

    record: Record
    finite: Array
    beta: Array  # for the history
    findings: Findings
    progress: Progress
    failed: Any = False  # no step can be found
    settled: Any = float("inf")  # the distance from the limit, where that is not stationary
    lyapunov: Any = float("nan")
    infeasible: Any = False  # the violation of the constraints has reached a stationary point
    unbounded: Any = False  # the point is feasible, and the objective falls along a ray from it
    nudges: Any = False  # the loop sets this: the next step must begin with a `nudge`
    gained: Any = 0.0  # and this: since the first check


class Iteration(abc.ABC, Generic[Iterate, Findings]):
    """A method applied to one model. It lives for one trace, and is `Stepwise` or `Periodic`."""

    form: str  # its name in `Solution.form`
    period: int  # the usual number of steps between checks
    patience: int  # checks without progress before a solve counts as stalled
    descends = False  # whether only a lower objective is progress, and not any change in it
    finds_rays = False  # whether its checks alone tell that the objective is unbounded

    def period_at(self, steps: Array) -> Any:
        """A check is due where `steps` is a multiple of this."""
        return self.period

    @abc.abstractmethod
    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        """The first iterate. `y` and `multiplier` may be None."""

    def warm_start(self, iterate: Iterate, x: Blocks) -> Iterate:
        """The first iterate, from the last of a run on another problem. `x` is as in `start`."""
        return self.start(x, None, None)

    @abc.abstractmethod
    def check(self, iterate: Iterate, goal: Goal) -> Check[Findings]:
        """Measure the iterate for the stopping test, without changing it."""

    def record_like(self, iterate: Iterate, goal: Goal) -> Record:
        """The shapes of a check's record. Overriding this saves tracing the check twice."""
        return jax.eval_shape(lambda: self.check(iterate, goal).record)

    def prefers(self, new: Record, old: Record) -> Any:
        """Whether to return the finite `new` in place of `old`."""
        return True

    @abc.abstractmethod
    def objective(self, point: Tree) -> Array:
        """The objective at the point of a `Record`."""

    @abc.abstractmethod
    def reduced(self, point: Tree) -> tuple[Reduced, Blocks]:
        """The problem in x alone that such a point should minimise, and its x there."""

    def proximal_steps(self, record: Record) -> Blocks:
        """Those of a record, for each block."""
        return record.steps

    def inverse_metric(self, x: Blocks) -> LinearMap | None:
        """About the inverse of the Hessian at x, where the method has a cheap one."""
        return None

    @abc.abstractmethod
    def finish(
        self, iterate: Iterate, record: Record, diverged: Array
    ) -> tuple[Blocks, Tree, Tree, Residuals]:
        """The x, y, multiplier and residuals to return."""


class Stepwise(Iteration[Iterate, Findings]):
    """An iteration whose every step is Newton's, from the local model that a check works out."""

    period = 1

    @abc.abstractmethod
    def step(self, iterate: Iterate, check: Check[Findings]) -> Iterate:
        """One step from the iterate of this check."""


class Periodic(Iteration[Iterate, Findings]):
    """An iteration whose steps cost less than a check, so that it takes `period` between two."""

    def adapt(self, iterate: Iterate, check: Check[Findings], steps: Array) -> Iterate:
        """Set the parameters of the next steps from a check, and the point that they start at."""
        return iterate

    @abc.abstractmethod
    def step(self, iterate: Iterate, steps: Array) -> Iterate:
        """One step, after `steps` others."""

    def advance(self, iterate: Iterate, steps: Array, count: Array) -> Iterate:
        """`count` steps, after `steps` others."""
        return self.repeat(self.step, iterate, steps, count)

    def repeat(
        self, step: Callable[[Tree, Array], Tree], value: Tree, steps: Array, count: Array
    ) -> Tree:
        """Where branches are dear, a whole period is a loop of known length."""

        def run(first: Any, count: Array, value: Tree) -> Tree:
            one = jax.named_scope("step")(lambda k, last: step(last, steps + first + k))
            with jax.named_scope("steps"):
                return lax.fori_loop(jnp.zeros_like(count), count, one, value)

        if not branches_are_dear():
            return run(0, count, value)
        period = jnp.full_like(count, self.period)
        whole = count - count % period
        value = lax.fori_loop(0, count // period, lambda k, v: run(k * period, period, v), value)
        return run(whole, count - whole, value)
