"""`Method`: a method's settings, and the two functions by which a user writes one."""

import dataclasses
from typing import Any

import jax

from iadmmn_jax._model._model import Model, Reduced, TracedProblem
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._util._trees import Blocks, Tree

from ._base import Periodic, Stepwise
from .custom._custom import Custom
from .custom._traced import traced_method


class Method:
    """The base of `Adaptive` and `IADMMn`, and of a method of your own.

    Register your subclass as a pytree, and give it `init` and `step`. `solve` adds the loop, the
    stopping test every 10 steps, batches and derivatives. The problem may have terms f, but no g.

    >>> import collections, dataclasses, iadmmn_jax as ia, jax, jax.numpy as jnp
    >>> State = collections.namedtuple("State", "x")
    >>> @jax.tree_util.register_dataclass
    ... @dataclasses.dataclass
    ... class Descent(ia.Method):
    ...     rate: float
    ...     def init(self, problem, x):
    ...         return State(x)
    ...     def step(self, problem, state):
    ...         return State(state.x - self.rate * jax.grad(ia.objective, 1)(problem, state.x))
    >>> bowl = ia.Problem(F=lambda x, _: jnp.sum((x - 3) ** 2))
    >>> bool(ia.solve(bowl, jnp.zeros(2), method=Descent(0.3)).converged)
    True
    """

    def init(self, problem: Problem, x: Any) -> Any:
        """The first state: a pytree whose attribute `x` is like x0."""
        raise NotImplementedError(f"{type(self).__name__} has no method init(problem, x)")

    def step(self, problem: Problem, state: Any) -> Any:
        """The next state, with the structure and the shapes of this one."""
        raise NotImplementedError(f"{type(self).__name__} has no method step(problem, state)")

    # The package's own methods replace the rest, and need no `init` or `step`.

    _if_diverged = " If it is, shorten the method's steps."  # follows that status's message

    def _check(self, traced: TracedProblem, x: Blocks, y: Tree) -> None:
        """Raise or warn about settings that do not suit the problem."""

    def _inspect(self, problem: Problem, traced: TracedProblem, x: Blocks) -> TracedProblem:
        """The problem with whatever this method reads from it before compiling."""
        name = type(self).__name__
        if jax.tree_util.all_leaves([self]):
            raise TypeError(f"{name} must be a pytree: use jax.tree_util.register_dataclass")
        if traced.g is not None:
            raise ValueError(
                f"{name} cannot take the term g, as its state has no multiplier for the stopping "
                "test; use Adaptive, or state the term in f"
            )
        return dataclasses.replace(traced, method=traced_method(self, problem, traced, x))

    def _iteration(self, model: Model, x: Blocks, recording: bool) -> Stepwise | Periodic:
        """Specialise to a model. `x` gives shapes only."""
        return Custom(Reduced(model))

    def _explain(self, model: Model, x: Blocks) -> str:
        return f"form: {self._iteration(model, x, recording=False).form}"
