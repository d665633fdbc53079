"""Arrays: in .npy, .npz, .mat and .mtx files, or in memory."""

import dataclasses
import io
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse
from scipy.io.matlab import MatReadError

from iadmmn_jax.tables._plausible import check_matrix
from iadmmn_jax.tables._table import (
    Interactions,
    Options,
    TableError,
    binarise,
    from_counts,
    from_dense_counts,
    from_entries,
)

from ._source import Source

MOST_ENTRIES = 2**31
_CHUNK = 2**24  # entries that are converted at a time
_NOT_NUMBERS = ("char", "cell", "struct", "object")  # of MATLAB's classes
_FAULTS = ValueError, EOFError, TypeError, LookupError


def _readable(source: Source) -> Any:
    return io.BytesIO(source.content) if isinstance(source.content, bytes) else source.content


def _from_archive(source: Source, options: Options) -> Any:
    with np.load(_readable(source), allow_pickle=False) as archive:
        names = archive.files
        if {"format", "shape", "data"} <= set(names):
            return sparse.load_npz(_readable(source))
        name = options.sheet or (names[0] if len(names) == 1 else "Y")
        if name not in names:
            raise TableError(f"{source.name}: it holds the arrays {names}; choose one with --sheet")
        return archive[name]


def _from_matlab(source: Source, options: Options) -> Any:
    if b"MATLAB 7.3" in source.read(20):
        raise TableError(f"{source.name}: this is MATLAB's HDF5 form; save it with '-v7'")
    listed = scipy.io.whosmat(_readable(source))
    names = [name for name, shape, kind in listed if kind not in _NOT_NUMBERS and min(shape) > 1]
    name = options.sheet or (names[0] if len(names) == 1 else "Y")
    shapes = {name: shape for name, shape, _ in listed}
    if name not in shapes:
        raise TableError(f"{source.name}: it holds the arrays {shapes}; choose one with --sheet")
    return scipy.io.loadmat(_readable(source), variable_names=[name], spmatrix=False)[name]


def load_array(source: Source, options: Options) -> Any:
    try:
        if source.suffix == ".npz":
            return _from_archive(source, options)
        if source.suffix == ".mat":
            return _from_matlab(source, options)
        if source.suffix == ".npy":
            mapped: Any = None if isinstance(source.content, bytes) else "r"
            return np.load(_readable(source), mmap_mode=mapped, allow_pickle=False)
        if scipy.io.mminfo(_readable(source))[2] > source.size:
            raise ValueError("it declares more entries than it holds")
        return scipy.io.mmread(_readable(source), spmatrix=False)
    except TableError:
        raise
    except (PermissionError, MemoryError):
        raise
    except (*_FAULTS, OSError, zipfile.BadZipFile, zlib.error, MatReadError) as error:
        reason = "it is damaged, or holds objects" if "pickle" in str(error) else error
        raise TableError(f"{source.name}: not a readable {source.suffix} file: {reason}") from None


def check_array(name: str, array: Any) -> None:
    if not hasattr(array, "ndim") or array.ndim != 2 or 0 in array.shape:
        shape = getattr(array, "shape", None)
        raise TableError(f"{name}: a non-empty matrix is needed, but the shape is {shape}")
    if array.dtype.kind not in "biuf":
        raise TableError(f"{name}: real numbers are needed, but the type is {array.dtype}")
    if max(array.shape) >= MOST_ENTRIES:
        raise TableError(f"{name}: the limit is {MOST_ENTRIES - 1} rows or columns")


def from_array(
    name: str, array: Any, options: Options, observed: Any = None, **labels: Any
) -> Interactions:
    """A dense or SciPy sparse matrix. NaN, or False in `observed`, marks a missing entry."""
    check_array(name, array)
    if options.threshold is not None and array.dtype.kind == "f":  # as NumPy would compare them
        options = dataclasses.replace(options, threshold=float(array.dtype.type(options.threshold)))
    if not sparse.issparse(array) and observed is None:
        down, across = labels.get("row_labels"), labels.get("column_labels")
        kept = check_matrix(name, array, down, across, options)
        labels = {
            "row_labels": kept.row_labels,
            "column_labels": across and [across[k] for k in np.arange(len(across))[kept.columns]],
        }
        array = array[kept.rows, kept.columns]
    if sparse.issparse(array) and observed is None:
        return _from_sparse(name, sparse.coo_array(array), options, **labels)
    (m, n), array = array.shape, array.tocsr() if sparse.issparse(array) else array

    def block(start: int, stop: int) -> tuple[np.ndarray, Any, Callable[[int], str]]:
        part = array[start:stop]
        part = np.array(part.toarray() if sparse.issparse(part) else part, float)
        if observed is not None:
            part[~observed[start:stop]] = np.nan
        return part, options.threshold, lambda k: _place(name, start + k // n, k % n)

    if options.confidence is not None:
        return from_dense_counts(*block(0, m), **labels)
    codes = np.empty((m, n), np.int8)
    for start in range(0, m, height := max(1, _CHUNK // n)):
        codes[start : start + height] = binarise(*block(start, start + height))
    return Interactions.from_dense(codes, **labels)


def _place(name: str, row: int, column: int) -> str:
    return f"{name}, row {row + 1}, column {column + 1}"


def _from_sparse(name: str, matrix: Any, options: Options, **labels: Any) -> Interactions:
    matrix = matrix.astype(
        bool if matrix.dtype == bool else float
    )  # a copy, whose sums cannot wrap
    if options.confidence is None:  # counts are checked before they are summed
        matrix.sum_duplicates()

    def place(k: int) -> str:
        return _place(name, matrix.row[k], matrix.col[k])

    entries, numbers = (matrix.shape, matrix.row, matrix.col), matrix.data.astype(float)
    if options.confidence is not None:
        return from_counts(*entries, numbers, options.threshold, place, **labels)
    values = binarise(numbers, options.threshold, place)
    return from_entries(*entries, values, lambda k, _: f"{place(k)}: two values", **labels)
