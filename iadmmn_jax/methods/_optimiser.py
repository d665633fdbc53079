"""An optax optimiser as a `Method`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.extend import core

from iadmmn_jax._model._model import TracedProblem
from iadmmn_jax._model._objective import objective
from iadmmn_jax._model._packing import as_blocks, unpack
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._tracing import _jaxprs
from iadmmn_jax._util._fallbacks import note_fallback
from iadmmn_jax._util._trees import Blocks, Tree, dtype_of, leaves, structure_of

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
        memory = self.transformation.init(_parameters(x)[0])
        if _parts(memory, optax.LookaheadState):
            raise ValueError(
                "optax.lookahead cannot be a method, as its parameters are a fast and a slow copy "
                "of x; put it in a Method of your own, whose state holds both"
            )
        return _State(x, memory)

    def step(self, problem: Problem, state: _State) -> _State:
        parameters, point = _parameters(state.x)

        def value_fn(parameters: Tree) -> Array:
            return objective(problem, point(parameters))

        def update(value: Array, grad: Tree) -> tuple[Tree, optax.OptState]:
            return optax.with_extra_args_support(self.transformation).update(
                grad, state.memory, parameters, value=value, grad=grad, value_fn=value_fn
            )

        value_like = jax.ShapeDtypeStruct((), dtype_of(parameters))
        program, results = jax.make_jaxpr(update, return_shape=True)(value_like, parameters)
        evaluate = functools.partial(jax.value_and_grad(value_fn), parameters)
        if _ends_with_its_search(program, structure_of(results), parameters):
            (last,) = _parts(state.memory, optax.ScaleByZoomLinesearchState)
            known = lax.cond(jnp.isfinite(last.value), lambda: (last.value, last.grad), evaluate)
        else:
            known = evaluate()
        updates, memory = structure_of(results).unflatten(
            core.jaxpr_as_fun(program)(*leaves(known))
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


def _parts(memory: optax.OptState, kind: type) -> list[Any]:
    found = jax.tree.leaves(memory, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in found if isinstance(part, kind)]


def _ends_with_its_search(program: Any, results: Any, parameters: Tree) -> bool:
    """Whether the update is the step of a line search, which then knows the next point's gradient.

    A state that holds a gradient is no proof, as a later transformation may change the step.
    """
    jaxpr = _jaxprs.opened(program)[0]
    updates, memory = results.unflatten(jaxpr.outvars)
    searches, makers = _parts(memory, optax.ScaleByZoomLinesearchState), _jaxprs.makers(jaxpr)
    if not searches:
        return False

    def is_its_step(update: Any) -> bool:
        maker = None if isinstance(update, core.Literal) else makers.get(update)
        factors = maker.invars if maker is not None and maker.primitive.name == "mul" else ()
        return any(factor is searches[0].learning_rate for factor in factors)

    whole = len(searches) == 1 and structure_of(searches[0].grad) == structure_of(parameters)
    if not (found := whole and all(map(is_its_step, leaves(updates)))):
        note_fallback("the line search's step is changed later, so each step takes a new gradient")
    return found


def anonymous(method: Method) -> Method:
    """For the solver, which has the traced steps, and would compile again for each optimiser."""
    return Optimiser() if isinstance(method, Optimiser) else method


def _parameters(x: Any) -> tuple[Tree, Any]:
    """With the function that makes an x of them."""
    blocks, packing = as_blocks(x)
    if packing is not None and packing.bare:
        return blocks[0], lambda block: packing.unpack((block,))
    return blocks, lambda blocks: unpack(packing, blocks)
