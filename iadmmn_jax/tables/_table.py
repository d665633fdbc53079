"""What a file is read into, and the options that settle what a file leaves open."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

MISSING = -1
Labels = list[Any] | None
NOT_BINARY = (
    "pass --threshold T to count values >= T as 1, or --confidence log (or linear) to weigh each "
    "pair by its count"
)


class TableError(ValueError):
    """A fault in a user's file. The message names the file, the place and the remedy."""


def with_keywords(message: str) -> str:
    """The same advice for a caller in Python, who has arguments in place of flags."""

    def keyword(flag: re.Match[str]) -> str:
        name = flag["name"].replace("-", "_").replace("drop_column", "drop_columns")
        if name in ("header", "row_labels"):
            return f"{name}={not flag['no']}"
        value = flag["value"] or ""
        return f"{name}={value!r}" if value.islower() else f"{name}={value}"

    values = "T|COLUMN|log|matrix|pairs|lists|counted-lists|none"
    flags = rf"(?<![\w/-])--(?P<no>no-)?(?P<name>[a-z][a-z-]*)( (?P<value>{values})\b)?"
    return re.sub(flags, keyword, message)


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
    row_column: str | None = None
    item_column: str | None = None
    drop_columns: list[str] | None = None
    member: str | None = None
    confidence: str | None = None  # if given, the values are counts
    note: Callable[[str], None] = lambda message: None


@dataclasses.dataclass(frozen=True)
class Interactions:
    """A matrix of 0, 1 and MISSING, as a list of distinct entries sorted by row.

    Users rely on `shape`, the labels and `to_sparse`.
    """

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    unlisted: int = 0  # the value of every other entry
    row_labels: Labels = None
    column_labels: Labels = None
    counts: np.ndarray | None = None  # behind each of the values, where they were counts
    taken: dict[str, Any] | None = None  # the columns that a list of pairs was read from

    @classmethod
    def from_dense(cls, codes: np.ndarray, **labels: Any) -> "Interactions":
        unlisted = MISSING if (codes == MISSING).any() else 0
        rows, columns = (index.astype(np.int32) for index in np.nonzero(codes != unlisted))
        shape = codes.shape[0], codes.shape[1]
        return cls(shape, rows, columns, codes[rows, columns], unlisted, **labels)

    def to_sparse(self) -> sparse.csr_array:
        """The ones, or their counts if they were read with a confidence. A missing entry is NaN."""
        table = self.without_zeros()
        ones = 1.0 if table.counts is None else table.counts
        entries = np.where(table.values == 1, ones, np.nan), (table.rows, table.columns)
        return sparse.csr_array(entries, shape=self.shape)

    @property
    def pair_names(self) -> tuple[str, ...] | None:
        """Of the columns that gave the rows and the items, if both have one."""
        names = tuple(self.taken[role]["name"] for role in ("row", "item")) if self.taken else ()
        return names if names and all(names) else None

    def __repr__(self) -> str:
        return f"<{self.shape[0]} by {self.shape[1]} interactions, {len(self.positives[0])} ones>"

    def kept(self, which: np.ndarray) -> "Interactions":
        """Without the other entries, which then count as unlisted."""
        return dataclasses.replace(
            self,
            rows=self.rows[which],
            columns=self.columns[which],
            values=self.values[which],
            counts=None if self.counts is None else self.counts[which],
        )

    def without_zeros(self) -> "Interactions":
        """The same matrix, with only its ones and its missing entries listed."""
        if self.unlisted == 0:
            return self if self.values.all() else self.kept(self.values != 0)
        return self._relisted(self.dense(), 0)

    def hiding(self, hidden: np.ndarray) -> "Interactions":
        """With the entries missing that a dense mask marks."""
        return self._relisted(np.where(hidden, np.int8(MISSING), self.dense()), MISSING)

    def _relisted(self, codes: np.ndarray, unlisted: int) -> "Interactions":
        rows, columns = (index.astype(np.int32) for index in np.nonzero(codes != unlisted))
        counts = None
        if self.counts is not None:
            counts = np.zeros(self.shape, self.counts.dtype)
            counts[self.rows, self.columns] = self.counts
            counts = counts[rows, columns]
        entries = {"rows": rows, "columns": columns, "values": codes[rows, columns]}
        return dataclasses.replace(self, **entries, unlisted=unlisted, counts=counts)  # type: ignore[arg-type]

    def dense(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Rows start to stop, as int8. Rows past the last are padding, and all MISSING."""
        stop = self.shape[0] if stop is None else stop
        block = np.full((stop - start, self.shape[1]), self.unlisted, np.int8)
        block[max(self.shape[0] - start, 0) :] = MISSING
        part = slice(*np.searchsorted(self.rows, [start, stop]))
        block[self.rows[part] - start, self.columns[part]] = self.values[part]
        return block

    @property
    def has_zeros(self) -> bool:
        unlisted = self.unlisted == 0 and len(self.values) < self.shape[0] * self.shape[1]
        return unlisted or not self.values.all()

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
        remedy = "" if np.isinf(values.flat[at]) else f"; {NOT_BINARY}"
        raise TableError(f"{place(at)}: the value {values.flat[at]:g} is not 0 or 1{remedy}")
    ones = values >= (1 if threshold is None else threshold)
    return np.where(missing, np.int8(MISSING), ones.astype(np.int8))


def from_entries(
    shape: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    conflict: Callable[[int, int], str],
    **labels: Any,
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
    values = ((keys & 3) - 1).astype(np.int8)
    return Interactions(shape, rows, columns, values, 0, **labels)


def from_counts(
    shape: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray,
    threshold: float | None,
    place: Callable[[int], str],
    **labels: Any,
) -> Interactions:
    """Add up the counts of each pair. A sum above 0, and of at least `threshold`, is a 1."""
    if (wrong := (counts < 0) | np.isinf(counts)).any():
        at = int(np.argmax(wrong))
        raise TableError(f"{place(at)}: the count {counts[at]:g} is negative or infinite")
    cells = rows.astype(np.int64) * shape[1] + columns
    order = np.argsort(cells)
    cells, counts = cells[order], counts[order]
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    sums = np.add.reduceat(np.nan_to_num(counts), firsts)
    known = np.logical_or.reduceat(~np.isnan(counts), firsts)
    values = np.where(known, (sums > 0) & (sums >= (threshold or 0)), MISSING).astype(np.int8)
    rows, columns = (index.astype(np.int32) for index in np.divmod(cells[firsts], shape[1]))
    return Interactions(shape, rows, columns, values, 0, counts=sums, **labels)


def from_dense_counts(
    counts: np.ndarray, threshold: float | None, place: Callable[[int], str], **labels: Any
) -> Interactions:
    at = np.flatnonzero(counts)
    rows, columns = np.divmod(at, counts.shape[1])
    shape, values = (counts.shape[0], counts.shape[1]), counts.ravel()[at]
    table = from_counts(
        shape, rows, columns, values, threshold, lambda k: place(int(at[k])), **labels
    )
    return table.hiding(np.isnan(counts)) if np.isnan(values).any() else table
