"""What a file is read into, and the options that settle what a file leaves open."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

MISSING = -1
Labels = list[Any] | None


class TableError(ValueError):
    """A fault in a user's file. The message names the file, the place and the remedy."""


@dataclasses.dataclass(frozen=True)
class Options:
    """None means: tell from the file. `note` hears of each choice that a user may want to know."""

    layout: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    value_column: str | None = None
    sheet: str | None = None
    threshold: float | None = None
    note: Callable[[str], None] = lambda message: None


@dataclasses.dataclass(frozen=True)
class Interactions:
    """A matrix of 0, 1 and MISSING, as a list of distinct entries sorted by row."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    unlisted: int = 0  # the value of every other entry
    row_labels: Labels = None
    column_labels: Labels = None

    @classmethod
    def from_dense(cls, codes: np.ndarray, **labels: Labels) -> "Interactions":
        unlisted = MISSING if (codes == MISSING).any() else 0
        rows, columns = (index.astype(np.int32) for index in np.nonzero(codes != unlisted))
        shape = codes.shape[0], codes.shape[1]
        return cls(shape, rows, columns, codes[rows, columns], unlisted, **labels)

    def dense(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Rows start to stop, as int8. Rows past the last are padding, and all MISSING."""
        stop = self.shape[0] if stop is None else stop
        block = np.full((stop - start, self.shape[1]), self.unlisted, np.int8)
        block[max(self.shape[0] - start, 0) :] = MISSING
        part = slice(*np.searchsorted(self.rows, [start, stop]))
        block[self.rows[part] - start, self.columns[part]] = self.values[part]
        return block

    @property
    def positives(self) -> tuple[np.ndarray, np.ndarray]:
        ones = self.values == 1
        return self.rows[ones], self.columns[ones]


def binarise(
    values: np.ndarray, threshold: float | None, place: Callable[[int], str]
) -> np.ndarray:
    """Numbers as int8 codes, with NaN as MISSING. `place` describes a flat index."""
    missing = np.isnan(values)
    wrong = (
        np.isinf(values) if threshold is not None else ~(missing | (values == 0) | (values == 1))
    )
    if wrong.any():
        at = int(np.argmax(wrong))
        remedy = (
            "" if np.isinf(values.flat[at]) else "; pass --threshold T to count values >= T as 1"
        )
        raise TableError(f"{place(at)}: the value {values.flat[at]:g} is not 0 or 1{remedy}")
    ones = values >= (1 if threshold is None else threshold)
    return np.where(missing, np.int8(MISSING), ones.astype(np.int8))


def from_entries(
    shape: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    conflict: Callable[[int, int], str],
    **labels: Labels,
) -> Interactions:
    """Sort entries and drop repeats. `conflict` describes two that differ for one pair."""
    cells = rows.astype(np.int64) * shape[1] + columns
    # Sorting one key that holds the value too is several times faster than an argsort.
    keys = cells * 4 + (values + 1)
    keys.sort()
    keys = keys[np.r_[True, keys[1:] != keys[:-1]]] if len(keys) else keys
    ordered = keys >> 2
    clashes = np.flatnonzero(ordered[1:] == ordered[:-1])
    if len(clashes):
        first, *others = np.flatnonzero(cells == ordered[clashes[0]])
        raise TableError(
            conflict(int(first), next(int(k) for k in others if values[k] != values[first]))
        )
    rows, columns = (index.astype(np.int32) for index in np.divmod(ordered, shape[1]))
    return Interactions(shape, rows, columns, ((keys & 3) - 1).astype(np.int8), 0, **labels)
