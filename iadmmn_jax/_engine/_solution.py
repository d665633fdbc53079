"""What a solve carries, and what it reports."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iadmmn_jax._model._packing import Packings, unpack
from iadmmn_jax._stopping._goal import Residuals
from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._trees import Blocks, Tree
from iadmmn_jax.methods._method import Method
from iadmmn_jax.methods._optimiser import Optimiser

from ._monitor import Monitor
from ._status import KINK, Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """All that the iteration carries. Pass it to `step`, or to `solve` in place of `x0`.

    `x`, `steps` and `method` are public; `IADMMn` also has `y` and `multiplier`.
    """

    steps: Array
    method: Method
    _iterate: Any
    _monitor: Monitor
    _checksum: Array
    _layout: Any = dataclasses.field(metadata={"static": True})  # blocks in x, and shapes of y
    _form: str = dataclasses.field(metadata={"static": True})
    _packings: Packings = dataclasses.field(default_factory=Packings)

    @property
    def _blocks(self) -> Blocks:
        return self._iterate.x[: self._layout[0]]

    @property
    def x(self) -> Any:
        return unpack(self._packings.x, self._blocks)

    @property
    def y(self) -> Tree:
        return unpack(self._packings.y, self._iterate.y)

    @property
    def multiplier(self) -> Tree:
        return unpack(self._packings.h, self._iterate.multiplier)


class History(NamedTuple):
    """Entry k belongs to the iterate after k steps of this call. Steps not taken hold NaN."""

    objective: Array
    stationarity_x: Array
    stationarity_y: Array
    feasibility: Array
    beta: Array
    lyapunov: Array  # the paper's Lhat for `IADMMn`, infinite before the first step


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of `solve`. Pass it to `solve` in place of `x0` to go on exactly.

    Attributes:
        x: The blocks, or the one block, with the structure of `x0`.
        y: The variable of G and g. It lies in the domain of g.
        multiplier: The paper's omega: grad G(y) + B' omega plus a subgradient of g is 0 at a
            solution.
        objective: F + sum f_i + G + g, at y = h(x) where B = -I. A constraint in g counts as met.
        steps: The steps taken, those of a resumed solve included.
        status: A `Status` code.
        residuals: The scaled `stationarity_x`, `stationarity_y` and `feasibility`.
        history: A `History`, if one was asked for.
        state: The `State` to resume from.
        form: The form of the method that ran: "alternating", "joint", "secant", "interior",
            "nested" or "splitting" for `Adaptive`; "published" for `IADMMn`; and otherwise
            "custom".
    """

    x: Any
    y: Tree
    multiplier: Tree
    objective: Array
    steps: Array
    status: Array
    residuals: Residuals
    history: History | None
    state: State | None
    form: str = dataclasses.field(default="", metadata={"static": True})
    _on_a_kink: Any = False

    @property
    def converged(self) -> Array:
        """Whether the point passes the stopping test. Its three residuals are then under `tol`."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What the status means, and the remedy. For a batch, one line a distinct status."""
        own = {Status.DIVERGED: self.state.method._if_diverged} if self.state else {}
        lines = [Status(k).message + own.get(k, "") for k in np.unique(self.status)]
        return "\n".join(lines + [KINK] * bool(np.any(self._on_a_kink)))

    def __repr__(self) -> str:
        if is_traced(self.status) or not hasattr(self.status, "__array__"):
            return "Solution(traced)"
        if np.ndim(self.status):
            count = int(np.sum(self.converged))
            batch = f"batch of shape {np.shape(self.status)}, {count} converged"
            return f"Solution({batch}, form={self.form!r})"
        residuals = ", ".join(f"{float(r):.1e}" for r in self.residuals)
        return (
            f"Solution(objective={float(self.objective):.7g}, steps={int(self.steps)}, "
            f"form={self.form!r}, residuals=({residuals}))\n{self.message}"
        )


def named(state: Any, method: Method) -> Any:
    """The state, or None, with the optimiser that was left out of the compiled program."""
    if state is None or not isinstance(method, Optimiser):
        return state
    return dataclasses.replace(state, method=method)


def for_the_user(solution: Solution, packings: Packings, method: Method) -> Solution:
    """The solution in the user's own structures. Those may hold things that `jit` cannot return."""
    x, y, multiplier = map(unpack, packings, (solution.x, solution.y, solution.multiplier))
    state = named(solution.state, method)
    return dataclasses.replace(solution, x=x, y=y, multiplier=multiplier, state=state)
