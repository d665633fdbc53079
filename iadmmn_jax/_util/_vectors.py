"""Reductions of a vector that each compile to one kernel.

XLA turns a plain reduction of a long vector into a tree of kernels, apart from the one that makes
the vector. It leaves a reduction of two operands alone. The sum is then taken in order, so its
error suits a scale or a step length, but not an objective.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _in_one_kernel(values: Array, start: float, combine: Callable[[Any, Any], Array]) -> Array:
    starts = np.asarray(start, values.dtype), np.False_
    operands, axes = (values, jnp.isnan(values)), tuple(range(values.ndim))
    result, lost = lax.reduce(
        operands, starts, lambda a, b: (combine(a[0], b[0]), a[1] | b[1]), axes
    )
    return jnp.where(lost, jnp.nan, result)


def summed(values: Array, where: Any = None) -> Array:
    return _in_one_kernel(values if where is None else jnp.where(where, values, 0), 0, lax.add)


def greatest(values: Array) -> Array:
    """Or 0, if that is more."""
    return _in_one_kernel(values, 0, lax.max)
