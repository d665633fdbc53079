"""The columns of a list of pairs, whatever they were read from."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from iadmmn_jax.tables._cells import plain_label


class Column(NamedTuple):
    codes: np.ndarray
    labels: list[Any]  # what they index, in order of first appearance


@dataclasses.dataclass
class Columns:
    name: str
    names: list[str]  # empty without a header
    samples: list[list[str]]  # the first cells of each column
    load: Callable[[list[int]], list[Column]]  # whole columns
    line: Callable[[int], str]  # where a pair stands, such as "line 7"
    left: int = 0  # empty columns before the table

    def title(self, k: int) -> str:
        return self.names[k] if self.names else ""

    def describe(self, k: int) -> str:
        return f"column {k + 1}" + (f" ({self.title(k)})" if self.title(k) else "")

    def place(self, index: int, k: int) -> str:
        return f"{self.name}, {self.line(index)}, column {self.left + k + 1}"


def _merged(codes: np.ndarray, labels: list[Any]) -> Column:
    """Labels that look the same are one, as it was first written."""
    keys = pd.Series([plain_label(v) if isinstance(v, str) else v for v in labels], dtype=object)
    merged = pd.factorize(keys)[0]
    return Column(merged[codes], [labels[k] for k in np.unique(merged, return_index=True)[1]])


def _tidy(codes: np.ndarray, texts: list[str]) -> Column:
    return _merged(codes, list(map(str.strip, texts)))


def column_of(cells: np.ndarray | pd.Series) -> Column:
    """From an array of texts, or of whole numbers that are not negative."""
    if cells.dtype != np.int64 or (top := cells.max()) > 4 * len(cells):
        codes, distinct = pd.factorize(cells)
        texts = list(map(str, distinct.tolist()))
        clean = "".join(texts).isascii() and texts == list(map(str.strip, texts))
        return Column(codes, texts) if clean else _tidy(codes, texts)
    # Small whole numbers index a table, which is faster than hashing them.
    cells = np.asarray(cells)
    first = np.full(top + 1, len(cells), np.int32)
    np.minimum.at(first, cells, np.arange(len(cells), dtype=np.int32))
    present = np.flatnonzero(first < len(cells))
    order = present[np.argsort(first[present])]
    first[order] = np.arange(len(order))
    return Column(first[cells], list(map(str, order.tolist())))


def _as_text(value: Any) -> str:
    if not pd.api.types.is_scalar(value):
        return "[nested]"
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if pd.isna(value) else str(value).strip()


def of_frame(name: str, frame: pd.DataFrame, sample: int, from_file: bool) -> Columns:
    """A file's labels become text, as in every other form. Those of a user's frame stay."""

    def load(k: int) -> Column:
        cells = frame.iloc[:, k]
        if cells.dtype == object and not all(map(pd.api.types.is_scalar, cells)):
            cells = cells.map(_as_text)
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        if not from_file:
            return _merged(codes, ["" if pd.isna(v) else v for v in distinct.tolist()])
        return _tidy(codes, list(map(_as_text, distinct.tolist())))

    named = not isinstance(frame.columns, pd.RangeIndex) and frame.columns.dtype.kind != "i"
    return Columns(
        name=name,
        names=[str(title).strip() for title in frame.columns] if named else [],
        samples=[list(map(_as_text, frame.iloc[:sample, k])) for k in range(frame.shape[1])],
        load=lambda wanted: list(map(load, wanted)),
        line=lambda index: f"record {index + 1}",
    )
