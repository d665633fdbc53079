"""The usual primitives that only move entries, in NumPy. JAX would compile each shape of each."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Axes = Sequence[int]


def _slice(
    array: Any, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None, **_: Any
) -> Any:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def _pad(array: Any, value: Any, *, padding_config: Sequence[Axes], **_: Any) -> Any:
    """A negative width cuts entries off."""
    for axis, (before, after, between) in enumerate(padding_config):
        old = np.moveaxis(array, axis, 0)
        length = before + after + len(old) + between * max(len(old) - 1, 0)
        places = before + (between + 1) * np.arange(len(old))
        kept = (places >= 0) & (places < length)
        new = np.full((length, *old.shape[1:]), value, old.dtype)
        new[places[kept]] = old[kept]
        array = np.moveaxis(new, 0, axis)
    return array


def _broadcast(array: Any, *, shape: Axes, broadcast_dimensions: Axes, **_: Any) -> Any:
    lengths = dict(zip(broadcast_dimensions, array.shape, strict=True))
    in_order = array.transpose(np.argsort(np.array(broadcast_dimensions, int)))
    return np.broadcast_to(in_order.reshape([lengths.get(k, 1) for k in range(len(shape))]), shape)


def _reshape(array: Any, *, new_sizes: Axes, dimensions: Axes | None, **_: Any) -> Any:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


# Each takes the primitive's operands, and its parameters by name.
MOVES: dict[str, Callable[..., Any]] = {
    "slice": _slice,
    "pad": _pad,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda array, dimensions, **_: array.squeeze(tuple(dimensions)),
    "transpose": lambda array, permutation, **_: array.transpose(permutation),
    "rev": lambda array, dimensions, **_: np.flip(array, tuple(dimensions)),
    "concatenate": lambda *arrays, dimension, **_: np.concatenate(arrays, dimension),
    "split": lambda array, sizes, axis, **_: np.split(array, np.cumsum(sizes)[:-1], axis),
    "tile": lambda array, reps, **_: np.tile(array, reps),
    "stack": lambda *arrays, axis, **_: np.stack(arrays, axis),
    "unstack": lambda array, axis, **_: list(np.moveaxis(array, axis, 0)),
}
