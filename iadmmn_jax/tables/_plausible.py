"""Whether what a reader found is plausible as interactions. `--layout` overrides each refusal."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from . import _unlike
from ._table import Labels, Options, TableError

_TOTAL = re.compile(r"(grand |row |column )?(all|totals?|sum|mean|average)|.* total", re.IGNORECASE)
_WIDEST, _FEWEST_ROWS = 12, 8  # of an array that may be a list of pairs
_MOSTLY = 0.9
_MOST_GRADES = 6  # of the usual scale of ratings, with its 0
_FEWEST_PAIRS = 20  # before it means anything that no label repeats
_SEPARATORS = re.compile(r"\s*[;|,]\s*")


class Kept(NamedTuple):
    """The part of a matrix that is data."""

    rows: slice
    columns: slice | np.ndarray
    row_labels: Labels  # of the kept rows


def check_matrix(
    name: str, values: np.ndarray, rows: Labels, columns: Labels, options: Options
) -> Kept:
    """Refuse a list of pairs, and find the totals, ids and codes in the margins."""
    if options.layout is None and _may_be_pairs(values, is_unlabelled(rows)):
        raise TableError(
            f"{name}: its {values.shape[1]} columns look like a list of pairs, as two of them hold "
            "ids; pass --layout pairs, or --layout matrix if they are values"
        )
    if values.shape[1] == 1 and len(values) > 1 and options.layout is None:
        options.note(f"warning: {name} has a single column, so there is nothing to rank")
    in_both = all(labels and _TOTAL.fullmatch(str(labels[-1])) for labels in (rows, columns))
    down = _without_totals(name, "row", values, rows, in_both, options)
    across = _without_totals(name, "column", values.T, columns, in_both, options)
    values, rows, columns = values[down, across], rows and rows[down], columns and columns[across]
    unlike = _unlike_columns(name, values, rows, columns, options)
    ids = (values[:, k] for k in unlike if len(np.unique(values[:, k])) == len(values))
    if is_unlabelled(rows) and options.row_labels is not False:
        kind = int if rows else str  # a file's labels are text
        rows = next(([kind(int(v)) for v in column] for column in ids), rows)
    kept = np.setdiff1d(np.arange(values.shape[1]), unlike) + (across.start or 0)
    whole = np.array_equal(kept, np.arange(kept[0], kept[-1] + 1))  # a slice copies nothing
    return Kept(down, slice(int(kept[0]), int(kept[-1]) + 1) if whole else kept, rows)


def is_unlabelled(rows: Labels) -> bool:
    return rows is None or rows == list(range(len(rows)))


def _unlike_columns(
    name: str, values: np.ndarray, rows: Labels, columns: Labels, options: Options
) -> list[int]:
    """Those to leave out. Where that is unsure it asks, and warns if told to keep one."""
    found = dict.fromkeys(_unlike.annotations(values, columns), False)
    found, left_out = found | _unlike.edge_columns(values, columns), []
    unlabelled, told = is_unlabelled(rows), options.layout or options.row_labels is False
    for k, sure in found.items():
        title = columns[k] if columns else None
        which = f"the column {title!r}" if isinstance(title, str) else f"column {k + 1}"
        labels = k == 0 and unlabelled and len(np.unique(values[:, 0])) == len(values)
        if (sure and (k or options.row_labels is not False)) or (labels and options.row_labels):
            options.note(f"{name}: {which} holds ids or codes, and is not fitted")
            left_out.append(k)
        elif told:
            options.note(
                f"warning: {name}: {which} is unlike the others, but is fitted as data; "
                "--drop-column leaves it out"
            )
        else:
            remedy = (
                "pass --row-labels if it holds ids"
                if labels
                else "pass --drop-column if it is no data"
            )
            more = [repr(columns[j]) for j in found if columns and j > k and not found[j]]
            raise TableError(
                f"{name}: {which} is unlike the others; {remedy}, or pass --layout matrix to keep "
                "it" + f". The same holds for {', '.join(more)}" * bool(more)
            )
    return left_out


def _may_be_pairs(values: np.ndarray, unlabelled: bool) -> bool:
    """Two columns of whole numbers that repeat, though they hardly ever do so together.

    Triples repeat their pairs, so of three columns it is enough that they are no ratings.
    """
    count, width = values.shape
    if not 2 <= width <= _WIDEST or count < max(_FEWEST_ROWS, 2 * width):
        return False
    ids = [column for column in values.T if np.all((column % 1 == 0) & (column >= 0))]
    distinct = [len(np.unique(column)) for column in ids]
    triples = unlabelled and len(ids) == width == 3
    if triples and sorted(distinct)[1] > 2 and max(distinct) > _MOST_GRADES:
        return True
    return any(
        2 < min(distinct[a], distinct[b]) < _MOSTLY * count
        and len(np.unique(ids[a] + 1j * ids[b])) > _MOSTLY * count
        for a, b in itertools.combinations(range(min(len(ids), 3)), 2)
    )


def _without_totals(
    name: str, kind: str, lines: np.ndarray, labels: Labels, in_both: bool, options: Options
) -> slice:
    if len(lines) < 3:
        return slice(None)
    for at, others in ((len(lines) - 1, slice(None, -1)), (0, slice(1, None))):
        named = labels is not None and _TOTAL.fullmatch(str(labels[at])) is not None
        line, which = lines[at], f"the {kind} {labels[at]!r}" if labels else f"{kind} {at + 1}"
        if not named and not np.any(line > 1):
            continue
        sums = np.nansum(lines[others], 0, float)
        agreeing = np.mean(np.isclose(sums, np.nan_to_num(line), rtol=1e-3))
        if named:
            means = sums / np.maximum(np.sum(~np.isnan(lines[others]), 0), 1)
            if agreeing > 0.5 or (in_both and at) or np.allclose(means, line, atol=0.01):
                options.note(f"{name}: {which} holds totals, and is left out")
                return others
            options.note(f"warning: {name}: {which} is fitted as data; remove it if it is a total")
        elif agreeing == 1 and len(lines) > 3 and len(line) > 2 and options.layout is None:
            raise TableError(
                f"{name}: {which} is the sum of the others; remove it if it is a total, or pass "
                "--layout matrix to keep it"
            )
    return slice(None)


def check_pairs(
    name: str, pairs: int, rows: list[Any], items: list[Any], unused_numbers: int, options: Options
) -> None:
    """`unused_numbers` counts the columns of numbers that were set aside."""
    chosen = options.layout is not None or options.row_column or options.item_column
    if not chosen and len(rows) == pairs > 2 and unused_numbers > 1:
        raise TableError(
            f"{name}: no row label repeats, and several columns hold numbers, so this may be a "
            "matrix with a column of text; pass --layout matrix, or --layout pairs"
        )
    if not chosen and len(rows) == pairs and (example := _list_in_a_cell(items)):
        raise TableError(
            f"{name}: the item {example!r} looks like a list; pass --layout lists for a text "
            "file, put each item on a line of its own, or pass --layout pairs if it is one label"
        )
    for kind, labels in (("row", rows), ("item", items)):
        if pairs >= _FEWEST_PAIRS and len(labels) > _MOSTLY * pairs:
            options.note(
                f"warning: {name}: almost every {kind} is seen once, which leaves little to learn; "
                f"see that --{kind}-column is the right one"
            )


def _list_in_a_cell(labels: list[Any]) -> str | None:
    """A label of several parts, if many are so and the parts recur."""
    texts = [label for label in labels[:1000] if isinstance(label, str)]
    lists = [_SEPARATORS.split(text.strip("[]")) for text in texts]
    parts, several = [part for cell in lists for part in cell], [len(cell) > 1 for cell in lists]
    if 3 * sum(several) > len(lists) > 2 and len(set(parts)) < 0.7 * len(parts):
        return texts[several.index(True)]
    return None
