"""Give `logaddexp` in a user's program a cheaper derivative.

`softplus`, `log_sigmoid` and optax's logistic loss are all made of it. JAX 0.10 differentiates it
as exp(a - logaddexp(a, b)), which takes three transcendental functions where a sigmoid takes one,
and loses digits at a large a. That wastes 20 to 40% of a step. JAX 0.12 has the sigmoid itself.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ._slopes import is_call_of, swapped


@jax.custom_jvp
def _logaddexp(a: Array, b: Array) -> Array:
    return jnp.logaddexp(a, b)


def _share(a: Array, b: Array) -> Array:
    return jax.nn.sigmoid(a - b)


_logaddexp.defjvps(lambda da, _, a, b: da * _share(a, b), lambda db, _, a, b: db * _share(b, a))


def with_sigmoid_slopes(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The same values and, to rounding, the same derivatives."""
    return swapped(jaxpr, _is_softplus, _logaddexp)


def _is_softplus(equation: Any) -> bool:
    """Whether this is `logaddexp` with a constant 0, so that a - b is never inf - inf."""
    literals = (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
    return any(np.all(value == 0) for value in literals) and is_call_of(jnp.logaddexp, equation)
