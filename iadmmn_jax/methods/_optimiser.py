"""An optax optimiser as a `Method`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import optax
from jax import Array

from iadmmn_jax._model._model import TracedProblem
from iadmmn_jax._model._objective import objective
from iadmmn_jax._model._packing import as_blocks, unpack
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._util._trees import Blocks, Tree

from ._method import Method


class _State(NamedTuple):
    x: Any
    memory: optax.OptState


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Optimiser(Method):
    """Its parameters are the unknowns of x, with a last axis for the parts of a complex leaf."""

    transformation: Any = dataclasses.field(default=None, metadata={"static": True})

    def init(self, problem: Problem, x: Any) -> _State:
        return _State(x, self.transformation.init(_parameters(x)[0]))

    def step(self, problem: Problem, state: _State) -> _State:
        parameters, point = _parameters(state.x)

        def value_fn(parameters: Tree) -> Array:
            return objective(problem, point(parameters))

        if all(optax.tree.get_all_with_path(state.memory, key) for key in ("value", "grad")):
            # A line search has already evaluated this point.
            value, grad = optax.value_and_grad_from_state(value_fn)(parameters, state=state.memory)
        else:
            value, grad = jax.value_and_grad(value_fn)(parameters)
        updates, memory = optax.with_extra_args_support(self.transformation).update(
            grad, state.memory, parameters, value=value, grad=grad, value_fn=value_fn
        )
        return _State(point(optax.apply_updates(parameters, updates)), memory)

    def _inspect(self, problem: Problem, traced: TracedProblem, x: Blocks) -> TracedProblem:
        terms = [f"f[{i}]" for i, term in enumerate(traced.terms) if term is not None]
        if terms := terms + ["g"] * (traced.g is not None):
            raise ValueError(
                f"an optax optimiser needs a smooth objective, so it cannot take the term "
                f"{terms[0]}, which has only a proximal map; use Adaptive"
            )
        return super()._inspect(problem, traced, x)


def anonymous(method: Method) -> Method:
    """For the solver, which has the traced steps, and would compile again for each optimiser."""
    return Optimiser() if isinstance(method, Optimiser) else method


def _parameters(x: Any) -> tuple[Tree, Any]:
    """With the function that makes an x of them."""
    blocks, packing = as_blocks(x)
    if packing is not None and packing.bare:
        return blocks[0], lambda block: packing.unpack((block,))
    return blocks, lambda blocks: unpack(packing, blocks)
