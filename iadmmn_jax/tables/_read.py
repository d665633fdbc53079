"""Read a file of interactions or of similarities, whatever its form."""

from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from scipy import sparse

from . import _arrays, _frame
from ._matrix import read_matrix
from ._pairs import read_pairs
from ._sheet import open_sheet
from ._table import Interactions, Options, TableError, binarise

LARGEST_TEXT = 2**30  # bytes, for a text file or a workbook
_MEMORY_PER_BYTE = 20  # a text matrix has a cell in every two bytes, and some 40 bytes a cell


def _checked(name: str | Path) -> Path:
    path = Path(name)
    if not path.is_file():
        raise TableError(f"{path}: {'this is not a file' if path.exists() else 'no such file'}")
    size = path.stat().st_size
    if size == 0:
        raise TableError(f"{path}: the file is empty")
    limit = min(LARGEST_TEXT, psutil.virtual_memory().available // _MEMORY_PER_BYTE)
    if size > limit and path.suffix.lower() not in _arrays.SUFFIXES:
        raise TableError(
            f"{path}: at {size / 2**30:.2f} GiB it is over the limit of {limit / 2**30:.2f} GiB "
            "for a table; save it as a sparse .npz or .mtx file"
        )
    return path


def read_interactions(name: str | Path, options: Options) -> Interactions:
    path = _checked(name)
    if path.suffix.lower() in _arrays.SUFFIXES:
        return _arrays.from_array(str(path), _arrays.load_array(path, options), options.threshold)
    frame = _frame.find(open_sheet(path, options), options)
    if _frame.is_pairs(frame, options):
        return read_pairs(frame, options)
    matrix = read_matrix(frame, options)
    codes = binarise(matrix.values, options.threshold, matrix.place)
    return Interactions.from_dense(
        codes, row_labels=matrix.row_labels, column_labels=matrix.column_labels
    )


def read_similarity(name: str | Path, options: Options) -> np.ndarray | pd.DataFrame:
    """A square matrix: a data frame if the file has labels."""
    path = _checked(name)
    options = Options(encoding=options.encoding, decimal=options.decimal, note=options.note)
    if path.suffix.lower() in _arrays.SUFFIXES:
        array = _arrays.load_array(path, options)
        _arrays.check_array(str(path), array)
        return array if sparse.issparse(array) else np.asarray(array, float)
    matrix = read_matrix(_frame.find(open_sheet(path, options), options), options)
    values, rows, columns = matrix.values, matrix.row_labels, matrix.column_labels
    wrong = ~(np.isfinite(values) & (values >= 0))
    if wrong.any():
        place = matrix.place(int(np.argmax(wrong)))
        raise TableError(f"{place}: a similarity must be a number that is not negative")
    if values.shape[0] != values.shape[1]:
        raise TableError(f"{path}: a similarity matrix must be square, but it is {values.shape}")
    if rows is None and columns is None:
        return values
    return pd.DataFrame(values, rows or columns, columns or rows)
