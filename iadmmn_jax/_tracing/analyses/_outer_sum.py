"""Cut a scalar program where only a sum of functions of one entry each remains.

In sum(exp(U V) - counts * (U V)), that is the loss of U V which the user could have given as G.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend import core

from iadmmn_jax._tracing import _jaxprs
from iadmmn_jax._tracing._jaxprs import variables
from iadmmn_jax._tracing.rewrites._constants import is_linear

from ._interpreter import CALLS, REARRANGING

_MIXING = REARRANGING | {"dot_general", "conv_general_dilated", "gather", "sort", "fft"}


def outer_sum(
    jaxpr: core.Jaxpr, values: list[Any], moves: list[bool]
) -> tuple[Callable[[list[Array]], Array], list[Array]]:
    """That sum, and its arguments at these `values` of all the inputs, of which some `moves`."""
    if _jaxprs.has_state(jaxpr):
        return lambda arguments: arguments[0], _jaxprs.evaluate(jaxpr, *values)
    given = dict(zip(_jaxprs.inputs(jaxpr), values, strict=True))
    varying = {v for v, moved in zip(given, moves, strict=True) if moved}
    equations = _jaxprs.needed(jaxpr.eqns, jaxpr.outvars)
    for equation in equations:
        varying.update(equation.outvars if varying & set(variables(equation.invars)) else ())
    outer = _outer_equations(equations, varying)
    made = {v for equation in outer for v in equation.outvars}
    used = variables([v for equation in outer for v in equation.invars] + list(jaxpr.outvars))
    cuts = [v for v in dict.fromkeys(used) if v not in made and v not in jaxpr.constvars]

    def values_of(atoms: list[Any]) -> list[Any]:
        front = _jaxprs.rewired(jaxpr, jaxpr.invars, atoms, _jaxprs.needed(equations, atoms))
        return _jaxprs.evaluate(front, *values)

    at, makers = given | dict(zip(cuts, values_of(cuts), strict=True)), _jaxprs.makers(jaxpr)

    def part(cut: Any) -> tuple[Callable[[Any], Array], Any]:
        """A jitted function of the user's is cut in its turn."""
        call = makers.get(cut)
        if call is None or call.primitive.name != "jit" or call.outvars != [cut] or cut.aval.shape:
            return lambda value: value, at[cut]
        called, constants = _jaxprs.opened(call.params["jaxpr"])
        moved = [False] * len(constants) + [
            bool(varying & set(variables([v]))) for v in call.invars
        ]
        return outer_sum(called, [*constants, *values_of(list(call.invars))], moved)

    parts = {v: part(v) for v in cuts if v in varying and jnp.issubdtype(v.aval.dtype, jnp.inexact)}
    back = _jaxprs.rewired(jaxpr, cuts, jaxpr.outvars, outer)

    def total(arguments: list[Any]) -> Array:
        now = at | {v: parts[v][0](value) for v, value in zip(parts, arguments, strict=True)}
        return _jaxprs.evaluate(back, *map(now.get, _jaxprs.inputs(back)))[0]

    return total, [arguments for _, arguments in parts.values()]


def _outer_equations(equations: list[Any], varying: set[Any]) -> list[Any]:
    """From the result back: linear operations, and then those that act entry by entry."""
    outer = []
    curved: set[Any] = set()
    inner: set[Any] = set()
    for equation in reversed(equations):
        moving = [v for v in variables(equation.invars) if v in varying]
        linear = (
            bool(moving) and curved.isdisjoint(equation.outvars) and is_linear(equation, moving)
        )
        if (
            moving
            and inner.isdisjoint(equation.outvars)
            and (linear or _is_entrywise(equation, moving))
        ):
            outer.append(equation)
            curved.update(() if linear else moving)
        else:
            inner.update(moving)
    return outer[::-1]


def _is_entrywise(equation: Any, moving: list[Any]) -> bool:
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    if name == "jit" and not shape:
        return False
    plain = name in CALLS or not any(core.jaxprs_in_params(equation.params))
    return plain and name not in _MIXING and all(v.aval.shape == shape for v in moving)
