"""Give `xlogy(0, y)` in a user's program a slope at y = 0.

JAX's is NaN there, where a sparse fit of counts has many of its entries.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.scipy.special import xlogy

from ._slopes import is_call_of, swapped

_SMALL = 1e-15  # below this y, the second derivative's 1 / y^2 nears overflow in float32


@jax.custom_jvp
def _xlogy(x: Array, y: Array) -> Array:
    return xlogy(x, y)


_xlogy.defjvps(
    lambda dx, _, x, y: dx * jnp.log(y),
    lambda dy, _, x, y: dy * (x / jnp.where((x == 0) & (y < _SMALL), 1, y)),
)


def with_finite_slopes(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The same values, and the same derivatives wherever those are finite."""
    return swapped(jaxpr, functools.partial(is_call_of, xlogy), _xlogy)
