"""A table with missing entries, from any of the forms in which users hold one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._util import _arrays, _checks

from ._families import Family


class Observations(NamedTuple):
    values: Array  # a missing entry holds a copy of an observed one, which any loss can take
    weights: Array | None  # 0 where an entry is missing; a mask, or None, if none were given


def _floats(name: str, table: Any) -> Any:
    """A dense array, with NaN for what is masked. It is in NumPy unless it is traced."""
    array = _arrays.unwrapped(name, table, holes=True)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    return array.astype(float) if _checks.is_traced(array) else np.asarray(array, float)


def _on_device(name: str, array: Any) -> Array:
    return jnp.asarray(_arrays.take(name, array, jax.dtypes.canonicalize_dtype(float)))


def _weights(weights: Any, shape: tuple[int, ...]) -> Any:
    weights = _floats("weights", weights)
    lengths = zip(reversed(weights.shape), reversed(shape), strict=False)
    if weights.ndim > len(shape) or any(own not in (1, length) for own, length in lengths):
        raise ValueError(f"weights has shape {weights.shape}, but data has shape {shape}")
    return weights


def observations(data: Any, weights: Any, family: Family) -> Observations:
    """Traced values cannot raise, so an invalid one turns NaN, and the start is not finite."""
    values = _floats("data", data)
    _checks.matrix("data", values)
    given = None if weights is None else _weights(weights, values.shape)
    traced = _checks.is_traced((values, given))
    xp: Any = jnp if traced else np
    shares = xp.where(xp.isnan(values), 0.0, 1.0 if given is None else given)
    seen = shares != 0
    valid = ~seen | xp.isfinite(values) & (values >= family.least) & (values <= family.most)
    if not traced:
        _checks.nonnegative("weights", shares)
        _checks.require("data", values, valid, family.wanted)
        if not seen.any():
            raise ValueError("data has no observed entry: all are NaN, masked or of weight 0")
    filled = xp.where(seen, values, values.ravel()[xp.argmax(seen)])
    filled = _on_device("data", xp.where(xp.all(valid & (shares >= 0)), filled, np.nan))
    if given is not None:
        return Observations(filled, _on_device("weights", shares))
    return Observations(filled, None if not traced and seen.all() else jnp.asarray(seen))
