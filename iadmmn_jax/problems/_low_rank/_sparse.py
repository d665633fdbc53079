"""A large sparse table, which is never made dense."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from iadmmn_jax._model.low_rank import _tiles
from iadmmn_jax._model.low_rank._tiles import Tiles
from iadmmn_jax._util import _arrays, _memory
from iadmmn_jax._util._fallbacks import note_fallback

from ._families import Family
from ._observations import dense_bytes


def stays_sparse(data: Any, weights: Any, offset: Any) -> bool:
    if not _arrays.is_scipy_sparse(data) or data.ndim != 2:
        return False
    if not (
        _tiles.are_worth_it(data.shape, data.nnz) or dense_bytes(data.shape) > _memory.available()
    ):
        return False
    if dense := weights is not None or sum(length > 1 for length in np.shape(offset)) > 1:
        note_fallback("weights, or an offset for each entry, make the sparse table dense")
    return not dense


def by_rows(data: Any, family: Family) -> sparse.csr_array:
    """With each entry listed once, and checked. A listed NaN is missing."""
    (m, n), itemsize = data.shape, jnp.result_type(float).itemsize
    needed = _memory.tiled_bytes(data.nnz, 0, m, n, 1, itemsize)
    job = f"a table of {m:,} by {n:,} with {data.nnz:,} entries"
    _memory.require(needed, _memory.available(), job, "take a part of it")
    matrix = sparse.csr_array(data)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if np.iscomplexobj(matrix.data):
        raise TypeError(f"data must hold real numbers, got dtype {matrix.dtype}")
    if not (good := family.takes(matrix.data) | np.isnan(matrix.data)).all():
        k = np.argmin(good)
        at = int(np.searchsorted(matrix.indptr, k, "right") - 1), int(matrix.indices[k])
        raise ValueError(f"data must be {family.wanted}, got {matrix.data[k]} at index {at}")
    return matrix


def as_tiles(data: Any, family: Family, keys: Any = None) -> Tiles:
    """An entry whose row and column have equal `keys` is left out."""
    matrix = by_rows(data, family)
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    values = _arrays.take_floats("data", matrix.data, jnp.result_type(float))
    if keys is not None:
        values = np.where(keys[0][rows] == keys[1][matrix.indices], 0, values)
    return _tiles.tiles_of(rows, matrix.indices, values, matrix.shape, keys)
