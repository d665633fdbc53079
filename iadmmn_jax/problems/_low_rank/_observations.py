"""A table with missing entries, from any of the forms in which users hold one."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._util import _arrays, _checks, _memory

from ._families import Family

_HUGE = 1e15  # under a weight of 0, a larger value counts as missing, as its loss might overflow
_ARRAYS = 12  # like the table, that a solve holds with its data


class Observations(NamedTuple):
    values: Array  # a missing entry holds a copy of an observed one, which any loss can take
    weights: Array | None  # 0 where an entry is missing; a mask, or None, if none were given


def floats(name: str, table: Any) -> Any:
    """A dense array, with NaN for what is masked. It is in NumPy unless it is traced."""
    array = _arrays.unwrapped(name, table, holes=True)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    return array.astype(float) if _checks.is_traced(array) else np.asarray(array, float)


def _on_device(name: str, array: Any) -> Array:
    return jnp.asarray(_arrays.take(name, array, jax.dtypes.canonicalize_dtype(float)))


def broadcastable(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    values = floats(name, values)
    lengths = zip(reversed(values.shape), reversed(shape), strict=False)
    if values.ndim > len(shape) or any(own not in (1, length) for own, length in lengths):
        advice = "; one number for each row has shape (m, 1)" * (values.shape == shape[:1])
        raise ValueError(f"{name} has shape {values.shape}, but the data has shape {shape}{advice}")
    return values


def dense_bytes(shape: tuple[int, ...]) -> int:
    return _ARRAYS * math.prod(shape) * jnp.result_type(float).itemsize


def observations(name: str, data: Any, weights: Any, family: Family, axes: int) -> Observations:
    """Of a matrix, or for `axes` = 3 of a tensor.

    Traced values cannot raise, so an invalid one turns NaN, and the start is not finite.
    """
    if hasattr(data, "shape") and not isinstance(data, jax.Array):
        job = f"a dense model of {' by '.join(f'{n:,}' for n in data.shape)}"
        remedy = (
            "low_rank keeps a SciPy matrix sparse, if it has no weights and no offset per entry"
        )
        _memory.require(dense_bytes(data.shape), _memory.available(), job, remedy)
    values = floats(name, data)
    if axes == 2:
        _checks.matrix(name, values)
    elif values.ndim < axes or not values.size:
        raise ValueError(f"{name} must have {axes} axes or more, none empty; got {values.shape}")
    given = None if weights is None else broadcastable("weights", weights, values.shape)
    traced = _checks.is_traced((values, given))
    xp: Any = jnp if traced else np
    shares = xp.where(xp.isnan(values), 0.0, 1.0 if given is None else given)
    seen, usable = shares != 0, family.takes(values)
    if not traced:
        _checks.nonnegative("weights", shares)
        _checks.require(name, values, ~seen | usable, family.wanted)
        if not seen.any():
            raise ValueError(f"{name} has no observed entry: all are NaN, masked or of weight 0")
    kept = seen if given is None else seen | usable & (xp.abs(values) < _HUGE)
    filled = xp.where(kept, values, xp.take(values, xp.argmax(seen)))
    filled = _on_device(name, xp.where(xp.all((~seen | usable) & (shares >= 0)), filled, np.nan))
    if given is not None:
        return Observations(filled, _on_device("weights", xp.where(kept, shares, 0)))
    return Observations(filled, None if not traced and seen.all() else jnp.asarray(seen))
