"""Take in an array that a user hands over: keep its values, or refuse it by name."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._trees import Tree, in_precision

_WIDER = 'or work in 64 bits, with jax.config.update("jax_enable_x64", True) and a float64 start'


def take(name: str, value: Any, real: Any = None) -> Any:
    """`value` as a dense array whose values JAX can hold.

    Floats get the precision `real`; without it they keep their own.
    """
    array = unwrapped(name, value)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        _check_integers(name, array)
        return array
    dtype = jax.dtypes.canonicalize_dtype(float) if real is None else real
    _check_floats(name, array, in_precision(array, dtype))
    return array if real is None else cast(array, real)


def take_floats(name: str, value: Any, real: Any = None) -> Any:
    """As `take`, where whole numbers are measurements like any other."""
    array = unwrapped(name, value)
    whole = not jnp.issubdtype(array.dtype, jnp.inexact)
    return take(name, array.astype(real or float) if whole else array, real)


def take_all(name: str, tree: Tree, real: Any = None) -> Tree:
    """`take` each array and number of a pytree. A sparse matrix stays sparse, as a BCOO one."""

    def taken(path: Any, leaf: Any) -> Any:
        place = name + jax.tree_util.keystr(path)
        if is_scipy_sparse(leaf):
            return _bcoo(place, leaf, real)
        if not (is_array(leaf) or isinstance(leaf, int | float | complex)):
            return leaf
        array = take(place, leaf, real)
        weak = isinstance(leaf, int) or (real is None and isinstance(leaf, float | complex))
        return leaf if weak else array

    return jax.tree.map_with_path(taken, tree)


def cast(array: Any, real: Any) -> Any:
    """In the precision `real`, unchecked; for settings, which may well round to 0 or infinity."""
    dtype = in_precision(array, real)
    if not isinstance(array, jax.Array):
        with np.errstate(over="ignore"):
            return np.asarray(array, dtype)
    return array if array.dtype == dtype and not array.weak_type else jnp.asarray(array, dtype)


def is_scipy_sparse(value: Any) -> bool:
    scipy = sys.modules.get("scipy.sparse")
    return scipy is not None and scipy.issparse(value)


def is_array(value: Any) -> bool:
    return isinstance(value, jax.Array) or hasattr(value, "__array__") or is_scipy_sparse(value)


def unwrapped(name: str, value: Any, holes: bool = False) -> Any:
    """A JAX array as it is, and anything else as a dense NumPy array, in its own precision.

    With `holes`, a masked entry becomes NaN.
    """
    if hasattr(value, "todense"):
        value = value.todense()
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and any(map(_is_tracer, jax.tree.leaves(value))):
        return jnp.asarray(value)
    if type(value).__module__.partition(".")[0] == "pandas" and hasattr(value, "to_numpy"):
        value = _from_pandas(name, value)
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    if np.ma.is_masked(value):
        if not holes:
            raise ValueError(
                f"{name} has masked entries, and JAX has no masks: leave those entries out, or "
                "pass its .filled(0) together with ~mask as weights"
            )
        value = np.ma.filled(value * np.float32(1), np.nan)
    array = np.asarray(value)
    if array.dtype == object and all(isinstance(v, int | float) for v in array.flat):
        return array.astype(float)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.number, jnp.bool_)):
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}; convert it")
    return array


def _is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _from_pandas(name: str, table: Any) -> np.ndarray:
    """A missing value becomes NaN."""
    columns = table.dtypes.items() if table.ndim == 2 else [(table.name, table.dtype)]
    dtypes = []
    for label, dtype in columns:
        dtype = getattr(dtype, "subtype", getattr(dtype, "numpy_dtype", dtype))
        if dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must hold real numbers, but its column {label!r} holds {dtype}; drop that "
                "column, or make it the index"
            )
        dtypes.append(dtype)
    if np.any(np.asarray(table.isna())):
        return table.to_numpy(np.result_type(float, *set(dtypes)), na_value=np.nan)
    return table.to_numpy(np.result_type(bool, *set(dtypes)))


def _bcoo(name: str, matrix: Any, real: Any) -> Any:
    from jax.experimental.sparse import BCOO  # slow to import, and seldom needed

    matrix = matrix.tocoo(copy=True)
    matrix.data = take(name, matrix.data, real)
    return BCOO.from_scipy_sparse(matrix)


def _check_integers(name: str, array: Any) -> None:
    if isinstance(array, jax.Array) or array.size == 0:
        return
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if dtype == array.dtype:
        return
    for extreme in (array.max(), array.min()):
        if not np.iinfo(dtype).min <= extreme <= np.iinfo(dtype).max:
            raise ValueError(
                f"{name} holds {extreme}, which does not fit {dtype} and would wrap round: "
                f"convert it with .astype(float), {_WIDER}"
            )


def _check_floats(name: str, array: Any, dtype: Any) -> None:
    """Single entries may vanish beside the others, as they would in any sum."""
    limits = jnp.finfo(dtype)
    if _is_tracer(array) or array.size == 0 or jnp.finfo(array.dtype).bits <= limits.bits:
        return
    array = np.asarray(array)
    sizes = np.abs(array) if np.iscomplexobj(array) else array
    largest = max(sizes.max(), -sizes.min())
    if not np.isfinite(largest):
        largest = np.max(np.abs(array), initial=0, where=np.isfinite(array))
    if largest > float(limits.max) or 0 < largest < float(limits.tiny):
        fate = "overflows" if largest > 1 else "vanishes"
        raise ValueError(
            f"the largest entry of {name} is {largest:.3g}, which {fate} in {limits.dtype}: "
            f"rescale it, {_WIDER}"
        )
