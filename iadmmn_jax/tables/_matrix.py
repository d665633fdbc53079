"""A table that is a matrix, with or without labels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._cells import is_binary, is_word, number, numbers, plain_label, share
from ._frame import Frame
from ._plausible import Kept
from ._table import Labels, Options, TableError


class Matrix(NamedTuple):
    values: np.ndarray
    row_labels: Labels
    column_labels: Labels
    place: Callable[[int], str]  # describes a flat index of `values`

    def part(self, kept: Kept) -> "Matrix":
        rows, columns = map(np.arange, self.values.shape)
        return self._at(rows[kept.rows], columns[kept.columns])._replace(row_labels=kept.row_labels)

    def _at(self, rows: np.ndarray, columns: np.ndarray) -> "Matrix":
        if (len(rows), len(columns)) == self.values.shape:
            return self

        def place(index: int) -> str:
            row, column = divmod(index, len(columns))
            return self.place(rows[row] * self.values.shape[1] + columns[column])

        pairs = (self.row_labels, rows), (self.column_labels, columns)
        down, across = (labels and [labels[k] for k in kept] for labels, kept in pairs)
        return Matrix(self.values[np.ix_(rows, columns)], down, across, place)


def _look_like_labels(cells: list[str], body_is_binary: bool) -> bool:
    if share(is_word, cells) >= 0.5 and (len(cells) != 2 or not any(map(is_binary, cells))):
        return True
    # Numbers as labels differ from each other, and from values that are all 0 or 1.
    numbered = len(set(cells)) > max(2, 0.9 * len(cells)) and share(is_binary, cells) < 0.7
    return numbered and body_is_binary


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 2 and any(cells == [str(k + s) for k in range(len(cells))] for s in (0, 1))


def _margins(frame: Frame, options: Options) -> tuple[bool, bool]:
    """Whether the first row, and the first column, hold labels."""
    first, rest = frame.head[0].cells, [row.cells for row in frame.head[1:]]
    binary = share(is_binary, [cell for cells in rest[:20] for cell in cells[1:]]) >= 0.9
    column = [cells[0] for cells in rest if cells]
    across = _look_like_labels(first[1:] or first, binary)
    down = _look_like_labels(column or first[:1], binary) and frame.width > 1
    cornered = len(first) < frame.width or not first[0] or is_word(first[0])
    distinct = len(set(first[1:])) == len(first) - 1, len(set(column)) == len(column)
    if cornered and all(distinct) and bool(rest) and (not binary or across or down):
        # An empty corner has labels on both sides. So has a named one, unless it is itself a label.
        empty = len(first) < frame.width or not first[0]
        across |= empty or _counts_up(first[1:]) or not down
        down |= empty or _counts_up(column) or (across and not any(map(is_word, first[1:])))
    doubtful = not binary and (
        ("--header", options.header, across or not _counts_up(first[down:])),
        ("--row-labels", options.row_labels, down or not _counts_up([first[0], *column][across:])),
    )
    for flag, given, clear in doubtful or ():
        if given is None and not clear:
            raise TableError(
                f"{frame.sheet.place(frame.head[0].line)}: 1, 2, 3, ... may be labels or values; "
                f"pass {flag} or --no-{flag[2:]}"
            )
    return (
        across if options.header is None else options.header,
        down if options.row_labels is None else options.row_labels,
    )


def _check_labels(labels: list[str], kind: str, place: Callable[[int], str]) -> None:
    seen: dict[str, int] = {}
    for k, label in enumerate(labels):
        if not label:
            raise TableError(f"{place(k)}: the {kind} label is empty")
        if (first := seen.setdefault(plain_label(label), k)) != k:
            earlier = place(first).rsplit(", line ", 1)[1]
            raise TableError(
                f"{place(k)}: the {kind} label {label!r} is repeated from line {earlier}"
            )


def read_matrix(frame: Frame, options: Options) -> Matrix:
    sheet, (header, labelled) = frame.sheet, _margins(frame, options)
    rows, left = list(frame.rows()), frame.left + labelled
    width, column_labels, row_labels = frame.width - labelled, None, None
    if len(rows[0].cells) < frame.width and not (header and labelled):
        raise TableError(
            f"{sheet.place(rows[0].line)}: this row has {len(rows[0].cells)} cells, but the "
            f"others have {frame.width}"
        )
    if header:
        line, cells = rows.pop(0)
        if any(map(is_word, cells)) or not cells[0]:  # joined files repeat it
            rows = [row for row in rows if row.cells != cells]
        column_labels = cells[len(cells) - width :]
        _check_labels(column_labels, "column", lambda k: sheet.place(line, left + k))
    if not rows or not width:
        raise TableError(f"{sheet.place(frame.head[0].line)}: there are labels, but no values")
    if labelled:
        row_labels = [row.cells[0] for row in rows]
        _check_labels(row_labels, "row", lambda k: sheet.place(rows[k].line))

    def place(index: int) -> str:
        return sheet.place(rows[index // width].line, left + index % width)

    body = np.array([row.cells[labelled:] for row in rows], object)
    remarks = _remarks(body)
    for k in remarks:
        texts, fate = body[:, k].tolist(), "is left out"
        if row_labels is None and options.row_labels is None and len({"", *texts}) > len(texts):
            row_labels, fate = texts, "labels the rows"
        options.note(
            f"{sheet.place(frame.head[0].line, left + k)}: this column holds text, and {fate}"
        )
    body[:, remarks] = ""
    codes, distinct = pd.factorize(body.ravel())
    values = numbers(codes.reshape(len(rows), width), list(distinct), options.decimal, place)
    matrix = Matrix(values, row_labels, column_labels, place)
    return matrix._at(np.arange(len(rows)), np.setdiff1d(np.arange(width), remarks))


def _remarks(cells: np.ndarray) -> list[int]:
    """The columns of words in a table of numbers. A single word may be a typing error."""

    def is_text(column: np.ndarray) -> bool:
        filled = list(filter(None, column))
        return len(filled) > 1 and all(number(cell) is None for cell in filled)

    found = [k for k, column in enumerate(cells.T) if is_text(column)]
    return found if 2 * len(found) < cells.shape[1] else []
