"""A function with its matrix products in a lower precision."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from iadmmn_jax._tracing import _jaxprs
from iadmmn_jax._tracing.analyses._interpreter import interpret
from iadmmn_jax._util._trees import Tree, leaves, stored, structure_of


def with_products_in(dtype: Any, function: Callable[[Tree], Tree], x: Tree) -> Tree:
    """`function(x)`, with the operands and the result of each product rounded to `dtype`."""

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        original = equation.outvars[0].aval.dtype
        if equation.primitive.name != "dot_general" or not jnp.issubdtype(original, jnp.floating):
            return _jaxprs.as_function(equation)(*operands)
        left, right = (jnp.asarray(operand, dtype) for operand in operands)
        product = lax.dot_general(left, right, equation.params["dimension_numbers"], "default")
        return [stored(product).astype(original)]

    jaxpr, like = jax.make_jaxpr(function, return_shape=True)(x)
    return structure_of(like).unflatten(interpret(jaxpr, leaves(x), rule, lambda value: value))
