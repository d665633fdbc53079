"""Checks of arguments. A traced value cannot be inspected, so it passes."""

from typing import Any

import chex
import jax
import numpy as np

from ._arrays import is_array, is_scipy_sparse, unwrapped
from ._plain_checks import choice as choice
from ._plain_checks import count as count


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _values(name: str, value: Any) -> list[np.ndarray]:
    given = (v.tocoo().data if is_scipy_sparse(v) else v for v in jax.tree.leaves(value))
    arrays = [
        np.asarray(unwrapped(name, v) if is_array(v) else v) for v in given if not is_traced(v)
    ]
    if value is None or any(array.dtype.kind not in "biuf" for array in arrays):
        raise TypeError(f"{name} must hold real numbers, got {value!r}")
    return arrays


def require(name: str, array: np.ndarray, good: np.ndarray, wanted: str) -> None:
    """Raise, naming the first entry of `array` that is not `good`."""
    if not good.all():
        at = tuple(int(k) for k in np.unravel_index(np.argmin(good), good.shape))
        place = f" at index {at}" if at else ""
        raise ValueError(f"{name} must be {wanted}, got {array[at]}{place}")


def finite(name: str, value: Any) -> None:
    for array in _values(name, value):
        require(name, array, np.isfinite(array), "finite")


def nonnegative(name: str, value: Any) -> None:
    for array in _values(name, value):
        require(name, array, np.isfinite(array) & (array >= 0), "finite and not negative")


def positive(name: str, value: Any) -> None:
    for array in _values(name, value):
        require(name, array, np.isfinite(array) & (array > 0), "finite and positive")


def share(name: str, value: Any) -> None:
    for array in _values(name, value):
        require(name, array, (array >= 0) & (array <= 1), "from 0 to 1")


def scalar(name: str, value: Any) -> None:
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be one number, got shape {np.shape(value)}")


def matrix(name: str, value: Any) -> None:
    if np.ndim(value) != 2 or 0 in np.shape(value):
        raise ValueError(f"{name} must be a non-empty matrix, got shape {np.shape(value)}")


def as_number(value: Any) -> Any:
    """Make 1 and 1.0 the same to the compilation cache."""
    return value.astype(float) if is_traced(value) else float(value)


def same_shape(name: str, tree: Any, like: Any, other: str) -> None:
    got, wanted = (jax.tree.map(np.shape, t) for t in (tree, like))
    message = f"{name} has shape {got}, but {other} has {wanted}"
    chex.assert_trees_all_equal_shapes(
        tree, like, exception_type=ValueError, custom_message=message, include_default_message=False
    )
