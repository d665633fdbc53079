"""Swap a function of JAX's, in a user's program, for one with a better derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from ._fingerprint import same_call


def swapped(jaxpr: core.Jaxpr, applies: Callable[[Any], bool], function: Any) -> core.Jaxpr:
    """With `function` in each equation that `applies` picks; `jaxpr` itself if there is none."""

    def rewritten(equation: Any) -> Any:
        if equation.primitive.name == "jit":
            called = equation.params["jaxpr"]
            if (inner := swapped(called.jaxpr, applies, function)) is not called.jaxpr:
                params = equation.params | {"jaxpr": called.replace(jaxpr=inner)}
                return equation.replace(params=params)
        elif applies(equation):
            return equation.replace(params=_call_of(function, equation).params)
        return equation

    equations = list(map(rewritten, jaxpr.eqns))
    unchanged = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if unchanged else jaxpr.replace(eqns=equations)


def is_call_of(function: Any, equation: Any) -> bool:
    """On two real operands. The name proves nothing, so the program and its rules are compared."""
    if equation.primitive.name != "custom_jvp_call" or len(equation.invars) != 2:
        return False
    a, b = (atom.aval for atom in equation.invars)
    if not (a.dtype == b.dtype and jnp.issubdtype(a.dtype, jnp.floating)):
        return False
    lengths = zip(reversed(a.shape), reversed(b.shape), strict=False)
    broadcast = all(m == n or 1 in (m, n) for m, n in lengths)
    return broadcast and same_call(equation, _call_of(function, equation))


def _call_of(function: Any, equation: Any) -> Any:
    """The equation that applies `function` to operands like those of `equation`."""
    return jax.make_jaxpr(function)(*(atom.aval for atom in equation.invars)).eqns[-1]
