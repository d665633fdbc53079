"""Swap a function of JAX's, in a user's program, for one with a better derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from iadmmn_jax._tracing import _jaxprs
from iadmmn_jax._tracing._fingerprint import same_call


def swapped(jaxpr: core.Jaxpr, applies: Callable[[Any], bool], function: Any) -> core.Jaxpr:
    """With `function` in each equation that `applies` picks; `jaxpr` itself if there is none."""

    def rewritten(equation: Any) -> Any:
        if equation.primitive.name == "jit":
            return _jaxprs.with_called(equation, lambda called: swapped(called, applies, function))
        if applies(equation):
            return equation.replace(params=_call_of(function, equation).params)
        return equation

    return _jaxprs.with_each(jaxpr, rewritten)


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
