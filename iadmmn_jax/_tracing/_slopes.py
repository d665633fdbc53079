"""Give two of JAX's functions, where a user's program calls them, better derivatives.

`softplus`, `log_sigmoid` and optax's logistic loss are all made of `logaddexp`. JAX differentiates
it as exp(a - logaddexp(a, b)), which takes three transcendental functions where a sigmoid takes
one, and loses digits at a large a. On a logistic loss that wastes 20 to 40% of a step's time.

JAX's slope of `xlogy(0, y)` is NaN at y = 0, where a sparse fit of counts has many of its entries.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.scipy.special import xlogy

from ._fingerprint import same_call

_SMALL = 1e-15  # below this y, the second derivative's 1 / y^2 nears overflow in float32


@jax.custom_jvp
def _logaddexp(a: Array, b: Array) -> Array:
    return jnp.logaddexp(a, b)


def _share(a: Array, b: Array) -> Array:
    return jax.nn.sigmoid(a - b)


_logaddexp.defjvps(lambda da, _, a, b: da * _share(a, b), lambda db, _, a, b: db * _share(b, a))


@jax.custom_jvp
def _xlogy(x: Array, y: Array) -> Array:
    return xlogy(x, y)


_xlogy.defjvps(
    lambda dx, _, x, y: dx * jnp.log(y),
    lambda dy, _, x, y: dy * (x / jnp.where((x == 0) & (y < _SMALL), 1, y)),
)


def with_better_slopes(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The same values and, to rounding, the same derivatives wherever those are finite."""
    equations = [_rewritten(equation) for equation in jaxpr.eqns]
    unchanged = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if unchanged else jaxpr.replace(eqns=equations)


def _rewritten(equation: Any) -> Any:
    if equation.primitive.name == "jit":
        called = equation.params["jaxpr"]
        inner = with_better_slopes(called.jaxpr)
        if inner is not called.jaxpr:
            return equation.replace(params=equation.params | {"jaxpr": called.replace(jaxpr=inner)})
    elif _is_softplus(equation):
        return equation.replace(params=_call_of(_logaddexp, equation).params)
    elif _is_call_of(xlogy, equation):
        return equation.replace(params=_call_of(_xlogy, equation).params)
    return equation


def _is_softplus(equation: Any) -> bool:
    """Whether this is `logaddexp` with a constant 0, so that a - b is never inf - inf."""
    literals = (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
    return any(np.all(value == 0) for value in literals) and _is_call_of(jnp.logaddexp, equation)


def _is_call_of(function: Any, equation: Any) -> bool:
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
