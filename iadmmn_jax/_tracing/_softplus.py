"""Give `logaddexp` in a user's program a cheaper derivative.

`softplus`, `log_sigmoid` and optax's logistic loss are all made of it. JAX differentiates it as
exp(a - logaddexp(a, b)), which takes three transcendental functions where a sigmoid takes one, and
loses digits at a large a. On a logistic loss that wastes 20 to 40% of a step's time.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from ._fingerprint import same_call


@jax.custom_jvp
def _logaddexp(a: Array, b: Array) -> Array:
    return jnp.logaddexp(a, b)


def _share(a: Array, b: Array) -> Array:
    return jax.nn.sigmoid(a - b)


_logaddexp.defjvps(lambda da, _, a, b: da * _share(a, b), lambda db, _, a, b: db * _share(b, a))


def with_sigmoid_slopes(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The same values and, to rounding, the same derivatives."""
    equations = [_rewritten(equation) for equation in jaxpr.eqns]
    unchanged = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if unchanged else jaxpr.replace(eqns=equations)


def _rewritten(equation: Any) -> Any:
    if equation.primitive.name == "jit":
        called = equation.params["jaxpr"]
        inner = with_sigmoid_slopes(called.jaxpr)
        if inner is not called.jaxpr:
            return equation.replace(params=equation.params | {"jaxpr": called.replace(jaxpr=inner)})
    elif _is_softplus(equation):
        return equation.replace(params=_call_of(_logaddexp, equation).params)
    return equation


def _is_softplus(equation: Any) -> bool:
    """Whether this is JAX's real `logaddexp` with a constant 0, so that a - b is never inf - inf.

    The name proves nothing, so the program and its derivative rules are compared with JAX's.
    """
    if equation.primitive.name != "custom_jvp_call" or len(equation.invars) != 2:
        return False
    a, b = (atom.aval for atom in equation.invars)
    zero = any(isinstance(atom, core.Literal) and atom.val == 0 for atom in equation.invars)
    if not (zero and a.dtype == b.dtype and jnp.issubdtype(a.dtype, jnp.floating)):
        return False
    return same_call(equation, _call_of(jnp.logaddexp, equation))


def _call_of(function: Any, equation: Any) -> Any:
    """The equation that applies `function` to operands like those of `equation`."""
    return jax.make_jaxpr(function)(*(atom.aval for atom in equation.invars)).eqns[-1]
