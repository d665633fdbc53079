"""`objective`: the value of a problem at a point."""

from typing import Any

import jax
from jax import Array

from iadmmn_jax._tracing._sharding import compiler_sharded, on_each_device
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Blocks, eps_of, fill

from ._model import Model, Reduced, TracedProblem
from ._packing import as_blocks
from ._problem import Problem
from .binding._bind import trace_problem


@jax.jit
@compiler_sharded
def _objective(traced: TracedProblem, x: Blocks) -> Array:
    with full_precision():
        model = Reduced(Model(traced))
        if model.original.coupling.wide:
            raise ValueError("B has more columns than rows, so x alone does not fix the objective")
        if traced.g is None:
            return model.objective(x)
        y = model.h(x)
        nearest = traced.g.prox(y, fill(y, eps_of(y) ** -2))
        return model.objective(x) + traced.g.value_near(y, nearest)


def objective(problem: Problem, x: Any) -> Array:
    """F + sum f_i + G + g, at x and the y that fits it. Works inside `jit`, `vmap` and `grad`.

    It is infinite outside the domain of an f_i. A constraint in g counts as met, as it does in
    `Solution.objective`, since a solve meets one only to within its tolerance.

    >>> import iadmmn_jax as ia, jax.numpy as jnp
    >>> circle = ia.Problem(h=lambda x, _: x @ x, G=lambda y, _: (y - 25) ** 2)
    >>> float(ia.objective(circle, jnp.array([3.0, 3.0])))
    49.0
    """
    blocks, packing = as_blocks(x)
    return on_each_device(_objective, trace_problem(problem, blocks, None, packing), blocks)
