"""Reductions of vectors that each compile to one kernel.

XLA turns a plain reduction of a long vector into a tree of kernels, apart from the one that makes
the vector. It leaves a reduction of several operands alone. A sum is then taken in order, so its
error suits a scale or a step length, but not an objective.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _in_one_kernel(arrays: Sequence[Array], combine: Callable[[Any, Any], Array]) -> list[Array]:
    """Starting from 0. A single array gets a second operand: whether any entry is not 0."""
    zero, axes = np.zeros((), arrays[0].dtype), tuple(range(arrays[0].ndim))
    if len(arrays) > 1:
        return lax.reduce([*arrays], [zero] * len(arrays), lambda a, b: [*map(combine, a, b)], axes)
    operands = arrays[0], arrays[0] != 0
    result, nonzero = lax.reduce(
        operands, (zero, np.False_), lambda a, b: (combine(a[0], b[0]), a[1] | b[1]), axes
    )
    return [jnp.where(nonzero, result, 0)]


def sums(*arrays: Array) -> list[Array]:
    """Of arrays of one shape and type."""
    return _in_one_kernel(arrays, lax.add)


def maxima(*arrays: Array) -> list[Array]:
    """Or 0, where that is more."""
    return _in_one_kernel(arrays, lax.max)


def summed(values: Array) -> Array:
    return sums(values)[0]


def greatest(values: Array) -> Array:
    return maxima(values)[0]
