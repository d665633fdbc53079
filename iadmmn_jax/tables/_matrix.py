"""A frame that is a matrix, with or without labels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._cells import number, numbers, plain_label
from ._columns import Column
from ._frame import HEADER, WIDEST_PAIRS, Frame, TextFrame
from ._layout import matrix_margins
from ._plausible import Kept, is_unlabelled
from ._table import Labels, Options, TableError


class Matrix(NamedTuple):
    values: Any  # dense, or a SciPy sparse array
    row_labels: Labels
    column_labels: Labels
    place: Callable[[int], str]  # describes a flat index of `values`

    def part(self, kept: Kept) -> "Matrix":
        width = self.values.shape[1]
        rows, columns = np.arange(len(self.values))[kept.rows], np.arange(width)[kept.columns]

        def place(index: int) -> str:
            row, column = divmod(index, len(columns))
            return self.place(rows[row] * width + columns[column])

        across = self.column_labels and [self.column_labels[k] for k in columns]
        return Matrix(self.values[kept.rows, kept.columns], kept.row_labels, across, place)


def read_matrix(frame: Frame, options: Options) -> Matrix:
    header, labelled = matrix_margins(frame, options)
    if isinstance(frame, TextFrame) and frame.lacks_corner and not (header and labelled):
        raise frame.fault(frame.first_line, len(frame.first) - 1)
    every = list(range(frame.levels, frame.width))
    labelled &= not (frame.indexed or frame.levels)
    if len(frame.head) <= header or len(every) <= labelled:
        raise TableError(
            f"{frame.name}, {frame.line(HEADER, header)}: there are labels, but no values"
        )
    typed = frame.numeric(every[labelled:])
    others = [k for k in every if typed is None or k not in typed]
    loaded = dict(zip(others, frame.load(others, header), strict=True))
    texts = [k for k in others if k >= labelled and _is_text(loaded[k])]
    texts = texts if 2 * len(texts) < len(every) - labelled else []
    kept = [k for k in every[labelled:] if k not in texts]
    rows = _row_labels(
        frame, header, labelled, {k: loaded[k] for k in [0] * labelled + texts}, options
    )

    def place(index: int) -> str:
        return frame.place(index // len(kept), kept[index % len(kept)], header)

    columns = [frame.label(k) for k in kept] if header or frame.index else None
    _check_labels(columns or [], "column", lambda j: frame.place(HEADER, kept[j], header))
    if (
        typed is not None
        and len(kept) == typed.shape[1] > WIDEST_PAIRS
        and all(map(_is_sparse, typed.dtypes))
    ):
        return Matrix(typed.sparse.to_coo(), rows, columns, place)
    return Matrix(_values(frame, header, kept, typed, loaded, options), rows, columns, place)


def _is_text(column: Column) -> bool:
    """Most of its cells are words. A single word may be a typing error."""
    values = [number(str(label)) for label in column.labels]
    counts = np.bincount(column.codes, minlength=len(values))
    words = counts[[value is None for value in values]].sum()
    numbers = counts[[value is not None and value == value for value in values]].sum()
    return int(words) > max(int(numbers), 1)


def _is_sparse(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0


def _row_labels(
    frame: Frame, header: bool, labelled: bool, texts: dict[int, Column], options: Options
) -> Labels:
    """The first column of text that tells the rows apart; or the fewest that do together."""
    used = [0] * labelled
    if (labelled or options.row_labels is None) and not frame.indexed:
        whole = [k for k, column in texts.items() if "" not in column.labels]
        choices = [used] if labelled else [[k] for k in whole]
        choices += [
            whole[:count] for count in range(2, len(whole) + 1) if not labelled or whole[0] == 0
        ]
        apart = (
            c
            for c in choices
            if not pd.DataFrame({k: texts[k].codes for k in c}).duplicated().any()
        )
        used = next(apart, used)
    for k in list(texts)[labelled:]:
        fate = "labels the rows" if k in used else "is left out"
        options.note(f"{frame.place(HEADER, k, header)}: this column holds text, and {fate}")
    labels = frame.index
    if used:
        rows = zip(*(texts[k].cells for k in used), strict=True)
        labels = [cells[0] if len(used) == 1 else " ".join(map(str, cells)) for cells in rows]
    if not is_unlabelled(labels):
        _check_labels(labels or [], "row", lambda i: f"{frame.name}, {frame.line(i, header)}")
    return labels


def _check_labels(labels: list[Any], kind: str, place: Callable[[int], str]) -> None:
    seen: dict[Any, int] = {}
    for k, label in enumerate(labels):
        if isinstance(label, str) and not label:
            raise TableError(f"{place(k)}: the {kind} label is empty")
        if (
            first := seen.setdefault(plain_label(label) if isinstance(label, str) else label, k)
        ) != k:
            earlier = place(first).rsplit(", ", 1)[1]
            raise TableError(f"{place(k)}: the {kind} label {label!r} is repeated from {earlier}")


def _values(
    frame: Frame,
    header: bool,
    kept: list[int],
    typed: pd.DataFrame | None,
    loaded: dict[int, Column],
    options: Options,
) -> np.ndarray:
    parts, written = [], [k for k in kept if k in loaded]
    if written:
        columns = [loaded[k] for k in written]
        ids, distinct = pd.factorize(np.array([str(v) for c in columns for v in c.labels], object))
        firsts = np.cumsum([0] + [len(column.labels) for column in columns])
        codes = np.stack(
            [ids[first + c.codes] for first, c in zip(firsts, columns, strict=False)], 1
        )

        def place(index: int) -> str:
            return frame.place(index // len(written), written[index % len(written)], header)

        parts.append(numbers(codes, list(distinct), options.decimal, place))
    if typed is not None and typed.shape[1]:
        parts.append(typed.to_numpy(float, na_value=np.nan))
        written += list(typed.columns)
    return parts[0] if len(parts) == 1 else np.hstack(parts)[:, np.argsort(written)]
