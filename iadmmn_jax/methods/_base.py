"""What the loop asks of a method."""

import abc
from typing import Any, NamedTuple

import jax
from jax import Array

from iadmmn_jax._model._model import Bound, Model
from iadmmn_jax._model._stationarity import Goal, Residuals
from iadmmn_jax._util._trees import Blocks, Tree


class Record(NamedTuple):
    """A point that a solve can return, and what was measured there."""

    point: Tree
    objective: Array
    residuals: Residuals
    steps: Blocks  # the proximal steps that the residuals were measured with


class Assessment(NamedTuple):
    """What a check finds at the current iterate."""

    record: Record
    finite: Array
    beta: Array
    failed: Any = False  # no step can be found
    settled: Any = float("inf")  # the distance from the limit, where that is not stationary
    lyapunov: Any = float("nan")
    infeasible: Any = False  # the violation of the constraints has reached a stationary point
    details: Any = None  # passed on to `review`


class Iteration(abc.ABC):
    """A method applied to one model. It lives for one trace; its iterate is a pytree with `x`.

    Every `period` steps the loop calls `assess` and, unless the solve ends, `review`.
    """

    period: int
    patience: int  # checks without progress before a solve counts as stalled
    descends = False  # whether only a lower objective is progress, and not any change in it
    needs_confirming = False  # whether its own test is a cheap stand-in for the whole one
    recovers = False  # whether `review` can come back from a point that is not finite

    @abc.abstractmethod
    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Any:
        """The first iterate. `y` and `multiplier` may be None."""

    @abc.abstractmethod
    def assess(self, iterate: Any, goal: Goal) -> Assessment:
        """Measure the iterate, without changing it."""

    def record_like(self, iterate: Any, goal: Goal) -> Record:
        """The shapes of a check's record. Overriding this saves tracing the check twice."""
        return jax.eval_shape(lambda: self.assess(iterate, goal).record)

    @abc.abstractmethod
    def prefers(self, new: Record, old: Record, tol: Array) -> Any:
        """Whether to return the finite `new` in place of `old`."""

    @abc.abstractmethod
    def objective(self, point: Tree) -> Array:
        """The objective at the point of a `Record`."""

    @abc.abstractmethod
    def primal(self, point: Tree) -> tuple[Blocks, Tree]:
        """The x of that point, and its y or None where x decides y."""

    def review(self, iterate: Any, seen: Assessment, best: Record, steps: Array) -> Any:
        """Act on a check."""
        return iterate

    def advance(self, iterate: Any, steps: Array) -> Any:
        """One step."""
        return iterate

    @abc.abstractmethod
    def finish(
        self, iterate: Any, record: Record, diverged: Array
    ) -> tuple[Blocks, Tree, Tree, Residuals]:
        """The x, y, multiplier and residuals to return."""


class Method(abc.ABC):
    """A method's settings, as a pytree."""

    def _check(self, bound: Bound, x: Blocks, y: Tree) -> None:  # noqa: B027
        """Raise or warn about settings that do not suit the problem."""

    def _inspect(self, bound: Bound, x: Blocks, iterate: Any) -> Bound:
        """The problem with any facts that this method reads from its data before compiling.

        `iterate` is that of the run being resumed, or None.
        """
        return bound

    @abc.abstractmethod
    def _iteration(self, model: Model, x: Blocks, recording: bool) -> Iteration:
        """Specialise to a model. `x` gives shapes only."""
