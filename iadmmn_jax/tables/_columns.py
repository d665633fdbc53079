"""A column of cells, as codes into its distinct labels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._cells import plain_label


class Column(NamedTuple):
    codes: np.ndarray
    labels: list[Any]  # what they index, in order of first appearance

    @property
    def cells(self) -> list[Any]:
        return [self.labels[code] for code in self.codes.tolist()]


def _merged(codes: np.ndarray, labels: list[Any]) -> Column:
    """Labels that look the same are one, as it was first written."""
    keys = pd.Series([plain_label(v) if isinstance(v, str) else v for v in labels], dtype=object)
    merged = pd.factorize(keys)[0]
    return Column(merged[codes], [labels[k] for k in np.unique(merged, return_index=True)[1]])


def column_of(cells: np.ndarray | pd.Series) -> Column:
    """From an array of texts, or of whole numbers that are not negative."""
    if cells.dtype != np.int64 or (top := cells.max()) > 4 * len(cells):
        codes, distinct = pd.factorize(cells)
        texts = list(map(str, distinct.tolist()))
        stripped = list(map(str.strip, texts))
        clean = "".join(texts).isascii() and texts == stripped
        return Column(codes, texts) if clean else _merged(codes, stripped)
    # Small whole numbers index a table, which is faster than hashing them.
    cells = np.asarray(cells)
    first = np.full(top + 1, len(cells), np.int32)
    np.minimum.at(first, cells, np.arange(len(cells), dtype=np.int32))
    present = np.flatnonzero(first < len(cells))
    order = present[np.argsort(first[present])]
    first[order] = np.arange(len(order))
    return Column(first[cells], list(map(str, order.tolist())))


def as_text(value: Any) -> str:
    """What a text file would hold in its place."""
    if not pd.api.types.is_scalar(value):
        return "[nested]"
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if pd.isna(value) else str(value).strip()


def typed_column(cells: pd.Series, from_file: bool) -> Column:
    """A file's labels become text, as in every other form. Those of a user's frame stay."""
    if cells.dtype == object and not all(map(pd.api.types.is_scalar, cells)):
        cells = cells.map(as_text)
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    labels = distinct.tolist()
    return _merged(codes, [as_text(v) if from_file or pd.isna(v) else v for v in labels])
