"""Read a file of interactions or of similarities, whatever its form."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from iadmmn_jax._util._notes import tell
from iadmmn_jax._util._plain_checks import choice

from . import _layout, _lists, _plausible
from ._frame import Frame, TextFrame, TypedFrame
from ._matrix import Matrix, read_matrix
from ._table import Interactions, Options, TableError, binarise, from_dense_counts, with_keywords
from .formats import _arrays, _json, _parquet, _sheet
from .formats._source import ARRAY_SUFFIXES, Source, open_source
from .pairs._pairs import read_pairs


def _open_table(source: Source, options: Options) -> _sheet.Sheet | pd.DataFrame:
    if _parquet.is_parquet(source):
        return _parquet.load_parquet(source)
    if _sheet.is_workbook(source):
        return _sheet.workbook_sheet(source, options)
    text = _sheet.decode(source, options)
    if _json.is_json(text):
        return _json.load_json(source.name, text, options)
    return _sheet.text_sheet(source.name, text, options)


def _check_it_is_a_matrix(name: str, matrix: Matrix) -> None:
    """Large whole numbers that never repeat in a line may be items. A threshold would hide that."""
    values = np.sort(matrix.values[:, 1:], axis=1)
    known = values[~np.isnan(values)]
    ids = np.all(known % 1 == 0) and known.max(initial=0) > 10 and not (np.diff(values) == 0).any()
    if ids and matrix.column_labels is None:
        raise TableError(
            f"{name}: these numbers may be values or items; pass --layout matrix, --layout pairs, "
            "--layout lists or --layout counted-lists"
        )


def _from_frame(frame: Frame, options: Options) -> Interactions:
    if _layout.is_pairs(frame, options):
        return read_pairs(frame, options)
    matrix = read_matrix(frame, options)
    labels = {"row_labels": matrix.row_labels, "column_labels": matrix.column_labels}
    if sparse.issparse(matrix.values):
        return _arrays.from_array(frame.name, matrix.values, options, **labels)
    if options.layout is None:
        _check_it_is_a_matrix(frame.name, matrix)
    matrix = matrix.part(_plausible.check_matrix(frame.name, *matrix[:3], options))
    labels = {"row_labels": matrix.row_labels, "column_labels": matrix.column_labels}
    if options.confidence is not None:
        return from_dense_counts(matrix.values, options.threshold, matrix.place, **labels)
    return Interactions.from_dense(
        binarise(matrix.values, options.threshold, matrix.place), **labels
    )


def _from_data_frame(
    name: str, data: pd.DataFrame, options: Options, from_file: bool
) -> Interactions:
    if options.layout in _lists.LAYOUTS:
        raise TableError(f"{name}: --layout {options.layout} is for text files")
    return _from_frame(
        TypedFrame(name, _meeting(data, options.threshold), options, from_file), options
    )


def _meeting(frame: pd.DataFrame, threshold: float | None) -> pd.DataFrame:
    """A float32 that equals the threshold in its own precision must still do so when widened."""
    dtypes = [getattr(dtype, "subtype", dtype) for dtype in frame.dtypes]  # a sparse one has that
    narrow = [k for k, dtype in enumerate(dtypes) if dtype.kind == "f" and dtype.itemsize < 8]
    if threshold is None or not narrow:
        return frame
    frame = frame.copy()
    for k in narrow:
        cells = frame.iloc[:, k].to_numpy(f"f{dtypes[k].itemsize}", na_value=np.nan)
        frame.isetitem(
            k, np.where(cells == cells.dtype.type(threshold), threshold, cells.astype(float))
        )
    return frame


@_sheet.cells_of_any_length()
def read_file(name: str | Path, options: Options) -> Interactions:
    source = open_source(name, options)
    if source.suffix in ARRAY_SUFFIXES:
        array = _arrays.load_array(source, options)
        _arrays.check_array(source.name, array)
        if options.drop_columns and sparse.issparse(array):
            raise TableError(f"{source.name}: --drop-column is not for a sparse matrix")
        if sparse.issparse(array) or not (options.layout == "pairs" or options.drop_columns):
            return _arrays.from_array(source.name, array, options)
        return _from_data_frame(source.name, pd.DataFrame(array), options, from_file=True)
    table = _open_table(source, options)
    if isinstance(table, pd.DataFrame):
        return _from_data_frame(source.name, table, options, from_file=True)
    if layout := _lists.detect(table, options):
        return _lists.read_lists(table, layout, options)
    return _from_frame(TextFrame(table, options), options)


def holds_pairs(data: pd.DataFrame) -> bool:
    return not data.empty and _layout.is_pairs(TypedFrame("Y", data, Options(), False), Options())


def read_interactions(source: str | Path | pd.DataFrame, **options: Any) -> Interactions:
    """Read a file or a data frame as `iadmmn fit` does. `LogisticMF` takes the result as Y.

    Args:
        source: A path, or a data frame or an array of pairs or of a matrix.
        **options: The command's flags for reading: `threshold`, `confidence`, `layout`,
            `row_column`, `item_column`, `value_column`, `drop_columns`, `header`,
            `row_labels`, `delimiter`,
            `encoding`, `decimal`, `sheet` and `member`. A column is a name, or a number from 1.

    Returns:
        A table with `shape`, `row_labels`, `column_labels` and `to_sparse()`.

    >>> import iadmmn_jax as ia, pandas as pd
    >>> pairs = pd.DataFrame({"user": [1, 1, 2], "item": ["a", "b", "a"], "rating": [5, 2, 4]})
    >>> ia.read_interactions(pairs, threshold=4).to_sparse().toarray().tolist()
    [[1.0, 0.0], [1.0, 0.0]]
    """
    known = tuple(field.name for field in dataclasses.fields(Options) if field.name != "note")
    for name in options:
        choice("an option of read_interactions", name, known)
    choice("layout", options.get("layout"), (None, "matrix", "pairs", *_lists.LAYOUTS))
    choice("confidence", options.get("confidence"), (None, "linear", "log"))
    for name in ("row_column", "item_column", "value_column"):
        if options.get(name) is not None:
            options[name] = str(options[name])
    if (dropped := options.get("drop_columns")) is not None:
        options["drop_columns"] = list(map(str, [dropped] if np.ndim(dropped) == 0 else dropped))
    settings = Options(**options, note=lambda message: tell(with_keywords(message)))
    try:
        if isinstance(source, np.ndarray | pd.Series):
            source = pd.DataFrame(source)
        if isinstance(source, pd.DataFrame):
            return _from_data_frame("the data frame", source, settings, from_file=False)
        return read_file(source, settings)
    except TableError as error:
        raise TableError(with_keywords(str(error))) from None


def read_similarity(name: str | Path, options: Options) -> np.ndarray | pd.DataFrame:
    """A square matrix: a data frame if the file has labels."""
    options = Options(encoding=options.encoding, decimal=options.decimal, note=options.note)
    source = open_source(name, options)
    path = source.name
    if source.suffix in ARRAY_SUFFIXES:
        array = _arrays.load_array(source, options)
        _arrays.check_array(path, array)
        return array if sparse.issparse(array) else np.asarray(array, float)
    table = _open_table(source, options)
    typed = isinstance(table, pd.DataFrame)
    matrix = read_matrix(
        TypedFrame(path, table, options, True) if typed else TextFrame(table, options), options
    )
    values, rows, columns = matrix.values, matrix.row_labels, matrix.column_labels
    wrong = ~(np.isfinite(values) & (values >= 0))
    if wrong.any():
        place = matrix.place(int(np.argmax(wrong)))
        raise TableError(f"{place}: a similarity must be a number that is not negative")
    if values.shape[0] != values.shape[1]:
        raise TableError(f"{path}: a similarity matrix must be square, but it is {values.shape}")
    if _plausible.is_unlabelled(rows) and _plausible.is_unlabelled(columns):
        return values
    return pd.DataFrame(
        values, columns if _plausible.is_unlabelled(rows) else rows, columns or rows
    )
