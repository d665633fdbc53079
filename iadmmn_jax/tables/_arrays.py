"""Arrays: in .npy, .npz and .mtx files, or in memory."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from ._table import Interactions, Labels, Options, TableError, binarise, from_entries

SUFFIXES = (".npy", ".npz", ".mtx")
MOST_ENTRIES = 2**31
_CHUNK = 2**24  # entries that are converted at a time


def _from_archive(path: Path, options: Options) -> Any:
    with np.load(path, allow_pickle=False) as archive:
        names = archive.files
        if {"format", "shape", "data"} <= set(names):
            return sparse.load_npz(path)
        name = options.sheet or (names[0] if len(names) == 1 else "Y")
        if name not in names:
            raise TableError(f"{path}: it holds the arrays {names}; choose one with --sheet")
        return archive[name]


def load_array(path: Path, options: Options) -> Any:
    suffix = path.suffix.lower()
    try:
        if suffix == ".npz":
            return _from_archive(path, options)
        if suffix == ".npy":
            return np.load(path, mmap_mode="r", allow_pickle=False)
        if scipy.io.mminfo(path)[2] > path.stat().st_size:
            raise ValueError("it declares more entries than it holds")
        return scipy.io.mmread(path)
    except TableError:
        raise
    except (ValueError, EOFError, TypeError, KeyError, zipfile.BadZipFile, zlib.error) as error:
        reason = "it is damaged, or holds objects" if "pickle" in str(error) else error
        raise TableError(f"{path}: not a readable {suffix} file: {reason}") from None


def check_array(name: str, array: Any) -> None:
    if not hasattr(array, "ndim") or array.ndim != 2 or 0 in array.shape:
        shape = getattr(array, "shape", None)
        raise TableError(f"{name}: a non-empty matrix is needed, but the shape is {shape}")
    if array.dtype.kind not in "biuf":
        raise TableError(f"{name}: real numbers are needed, but the type is {array.dtype}")
    if max(array.shape) >= MOST_ENTRIES:
        raise TableError(f"{name}: the limit is {MOST_ENTRIES - 1} rows or columns")


def from_array(
    name: str, array: Any, threshold: float | None, observed: Any = None, **labels: Labels
) -> Interactions:
    """A dense or SciPy sparse matrix. NaN, or False in `observed`, marks a missing entry."""
    check_array(name, array)
    m, n = array.shape
    if sparse.issparse(array) and observed is None:
        entries = sparse.coo_array(array)

        def place(k: int) -> str:
            return f"{name}, row {entries.row[k] + 1}, column {entries.col[k] + 1}"

        values = binarise(entries.data.astype(float), threshold, place)
        return from_entries(
            (m, n),
            entries.row,
            entries.col,
            values,
            lambda k, _: f"{place(k)}: two values",
            **labels,
        )
    array, codes = array.tocsr() if sparse.issparse(array) else array, np.empty((m, n), np.int8)
    for start in range(0, m, height := max(1, _CHUNK // n)):
        part = array[start : start + height]
        part = np.array(part.toarray() if sparse.issparse(part) else part, float)
        if observed is not None:
            part[~observed[start : start + height]] = np.nan
        codes[start : start + height] = binarise(
            part,
            threshold,
            lambda k, s=start: f"{name}, row {s + k // n + 1}, column {k % n + 1}",  # type: ignore[misc]
        )
    return Interactions.from_dense(codes, **labels)
