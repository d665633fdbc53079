"""A column or a first line that is unlike the others, and so may not be what they are."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._cells import is_word, shape_of
from ._names import names_an_id

_MOST_AT_AN_EDGE = 4  # columns of ids and codes
_SAMPLE = 200  # rows, and columns
_RISING, _DISTINCT = 8, 12  # rows, before it means anything that a column rises or never repeats
_FEWEST_CELLS = 9  # of the other columns, before their range means anything
_SEPARATORS = r"\t", ";", r"\|", ",", "::", r"\s+", r"[\s;|,]+"


def edge_columns(values: np.ndarray, titles: Sequence[Any] | None) -> dict[int, bool]:
    """The first and last columns that hold ids or codes; and for each, whether that is sure."""
    count, width = values.shape
    sample = np.asarray(values[:: -(-count // _SAMPLE)])
    if count < 2 or width < 3 or not np.any(sample[:, [0, -1]] > 1):
        return {}
    edges = itertools.product(range(_MOST_AT_AN_EDGE + 1), repeat=2)
    for left, right in sorted(edges, key=sum, reverse=True):
        if not 0 < left + right <= width // 2:
            continue
        rest = sample[:, left : width - right : -(-width // _SAMPLE)].astype(float)
        found = {
            k: _verdict(sample[:, k].astype(float), rest, None if titles is None else titles[k])
            for k in (*range(left), *range(width - right, width))
        }
        if None not in found.values():
            return {k: bool(sure) for k, sure in found.items()}
    return {}


def annotations(values: np.ndarray, titles: Sequence[Any] | None) -> list[int]:
    """The few named columns that are constant, or have fractions, where the others do not."""
    if titles is None or len(values) < _RISING or not all(isinstance(t, str) for t in titles):
        return []
    sample = np.ma.masked_invalid(np.asarray(values[:: -(-len(values) // _SAMPLE)], float))
    filled = 2 * sample.count(0) > len(sample)
    constant = (sample.min(0) == sample.max(0)) & (sample.max(0) != 0) & (sample.max(0) != 1)
    fractions = np.ma.filled(sample % 1 != 0, False)
    kinds = (
        (np.ma.filled(constant, False),) * 2,
        (fractions.any(0), 2 * fractions.sum(0) > len(sample)),
    )
    odd = [found & filled for some, found in kinds if 3 * some.sum() <= len(titles)]
    return np.flatnonzero(np.any(odd, 0)).tolist() if odd else []


def _verdict(column: np.ndarray, rest: np.ndarray, title: Any) -> bool | None:
    """None if the column is like the `rest`, and True if it surely is not."""
    known = rest[np.isfinite(rest)]
    if not np.all(np.isfinite(column) & (column == np.round(column))) or column.max() <= 1:
        return None
    distinct = len(np.unique(column)) == len(column)
    if distinct and isinstance(title, str) and len(title) > 1 and names_an_id(title):
        return True
    if known.size < _FEWEST_CELLS or len(column) < 3:
        return None
    binary, above = np.all((known == 0) | (known == 1)), column.min() > max(known.max(), 1)
    if binary and above and isinstance(title, str) and np.any(column != np.nansum(rest, 1)):
        return True
    rising = len(column) >= _RISING and np.all(np.diff(column) > 0)
    if rising and np.all(np.diff(rest, axis=0) > 0, axis=0).any():
        return None
    alone_distinct = (
        distinct
        and len(column) >= _DISTINCT
        and all(2 * len(np.unique(other)) <= len(other) for other in rest.T)
    )
    coded = binary and len(column) >= _RISING and column.min() > 0 and np.mean(column > 1) > 0.25
    return False if above or rising or alone_distinct or coded else None


def has_other_separator(cells: list[str], body: list[list[str]]) -> bool:
    """Whether a line would be like those of the `body`, if it were split at something else."""
    columns = list(zip(*body, strict=True))
    if len(cells) == len(columns):
        return False

    def fits(cell: str, column: tuple[str, ...]) -> bool:
        return shape_of(cell) in map(shape_of, column)

    for separator in _SEPARATORS:
        parts = [part.strip() for cell in cells for part in re.split(separator, cell)]
        if len(parts) == len(columns) > len(cells):
            alike = list(map(fits, parts, columns))
            recurs = any(ok and is_word(part) for ok, part in zip(alike, parts, strict=True))
            if all(alike) or recurs:
                return True
    return False
