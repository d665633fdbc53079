"""A line of items for each row, perhaps after the row's label or the number of its items."""

import itertools
import re
from collections import Counter
from typing import Any

import numpy as np

from ._cells import is_binary, shape_of, share
from ._columns import column_of
from ._names import names_an_id
from ._table import Interactions, Options, TableError, binarise, from_counts, from_entries
from .formats._sheet import SAMPLE_ROWS, Row, Sheet

LAYOUTS = ("lists", "counted-lists")
_ID = re.compile(r"[^\s,;]*\d[^\s,;]*")
_WITH_VALUE = re.compile(r"\d+:\d+(\.\d+)?")  # as in the LDA-C and LIBSVM forms
_INNER = re.compile(r"[,;|\s]+")  # between the items, where they share the second cell


def _sample(sheet: Sheet) -> list[list[str]]:
    rows = (row.cells for row in itertools.islice(sheet.rows(), SAMPLE_ROWS))
    return [cells for cells in rows if not cells[0].startswith("#")]


def _is_packed(lines: list[list[str]], asked: bool = False) -> bool:
    """Whether each line is a new label and then one cell, which holds several ids."""
    if len(lines) < 3 or any(len(cells) > 2 for cells in lines):
        return False
    inner = [_INNER.split(cells[-1].strip("[]")) for cells in lines[1:]]
    several = sum(len(items) > 1 for items in inner) > len(inner) / 2
    ids = all(_ID.fullmatch(item) for items in inner for item in items if item)
    return several and (ids or asked) and len({cells[0] for cells in lines}) == len(lines)


def _is_counted(lines: list[list[str]]) -> bool:
    return all(cells[0] == str(len(cells) - 1) for cells in lines)


def detect(sheet: Sheet, options: Options) -> str | None:
    """The layout, if it is one of lists. They differ in length, and repeat no item in a line."""
    if options.layout is not None or options.row_column or options.item_column:
        return options.layout if options.layout in LAYOUTS else None
    sample = _sample(sheet)
    if _is_packed(sample):
        return "lists"
    lines = [list(filter(None, cells)) for cells in sample]
    body = lines[len(lines) // 4 :]  # past any title
    items = [item for cells in body for item in cells[1:]]
    repeating = sum(len(set(cells[1:])) < len(cells[1:]) for cells in body)
    if len(lines) < 3 or share(is_binary, items) > 0.6 or repeating > len(body) / 2:
        return None
    widths = Counter(map(len, body))
    if _is_counted(lines) and len(widths) > 1:
        return "counted-lists"
    raw = Counter(map(len, sample[len(lines) // 4 :]))
    if len(raw) < 3 or raw.most_common(1)[0][1] > 0.8 * len(body):
        return None
    shapes = set(map(shape_of, items))
    if len(shapes) == 1 or (sheet.delimiter == " " and all(map(_ID.fullmatch, items))):
        return "lists"
    raise TableError(
        f"{sheet.name}: its lines have from {min(raw)} to {max(raw)} cells; if each lists a row's "
        "items, pass --layout lists, or else pass --layout pairs or --layout matrix to find the "
        "line at fault"
    )


def _has_labels(sheet: Sheet, firsts: list[str], items: list[str], options: Options) -> bool:
    if options.row_labels is not None:
        return options.row_labels
    if all(first.endswith(":") for first in firsts):
        return True
    known, distinct = set(items), len(set(firsts)) == len(firsts)
    numbered = all(map(str.isdecimal, firsts))
    rising = numbered and len(firsts) > 3 and bool(np.all(np.diff(list(map(int, firsts))) > 0))
    if known.isdisjoint(firsts) or rising:
        return True
    if not distinct and (not numbered or len(set(firsts)) < 0.9 * len(firsts)):
        return False
    raise TableError(
        f"{sheet.name}: each line may begin with its label, or with an item; pass --row-labels or "
        "--no-row-labels"
    )


def _lines(sheet: Sheet, options: Options, packed: bool) -> list[Row]:
    rows, ids = [], _is_packed(_sample(sheet))  # other labels may hold spaces
    for line, cells in sheet.rows():
        if packed:
            inner = "".join(cells[1:]).strip("[]")
            items = _INNER.split(inner) if ids else re.split("[,;|]", inner)
            cells = [cells[0], *(item.strip(" '\"") for item in items)]
        if not cells[0].startswith("#"):
            rows.append(Row(line, list(filter(None, cells))))
    named = len(rows) > 1 and names_an_id(rows[0].cells[0]) and not _ID.fullmatch(rows[0].cells[0])
    if named if options.header is None else options.header:
        options.note(f"{sheet.place(rows[0].line)}: skipped as a header")
        rows = [row for row in rows if row.cells != rows[0].cells]
    return rows


def _check_counts(sheet: Sheet, rows: list[Row], at: int) -> None:
    """The count may take in its own cell, if it does so on every line."""
    extra = int(all(cells[at : at + 1] == [str(len(cells) - at)] for _, cells in rows))
    for line, cells in rows:
        if cells[at : at + 1] != [str(len(cells) - at - 1 + extra)]:
            raise TableError(
                f"{sheet.place(line)}: its count is {''.join(cells[at : at + 1])!r}, but "
                f"{len(cells) - at - 1} items follow"
            )


def read_lists(sheet: Sheet, layout: str, options: Options) -> Interactions:
    if options.drop_columns:
        raise TableError(f"{sheet.name}: lists have no columns, so --drop-column does not apply")
    packed = _is_packed(_sample(sheet), asked=options.layout == "lists")
    rows, counted = _lines(sheet, options, packed), layout == "counted-lists"
    firsts, lengths = [row.cells[0] for row in rows], np.array([len(row.cells) for row in rows])
    after_label = len(rows) > 2 and all(c[1:2] == [str(len(c) - 2)] for _, c in rows)
    counted |= after_label and options.layout is None
    if counted:
        labelled = after_label if options.row_labels is None else options.row_labels
        _check_counts(sheet, rows, int(labelled))
    else:
        rest = [item for row in rows for item in row.cells[1:]]
        labelled = packed or _has_labels(sheet, firsts, rest, options)
    skip = labelled + counted
    items = [item for row in rows for item in row.cells[skip:]]
    if not items:
        raise TableError(f"{sheet.name}: no line has an item")
    values = None
    if all(map(_WITH_VALUE.fullmatch, items)):
        items, texts = map(list, zip(*(item.split(":") for item in items), strict=True))
        values = np.array(texts, float)
    owners, labels = np.arange(len(rows)), None
    if labelled:
        owners, labels = column_of(np.array([first.removesuffix(":") for first in firsts], object))
    columns, item_labels = column_of(np.array(items, object))
    shape = int(owners.max()) + 1, len(item_labels)
    front = " and ".join(["its label"] * labelled + ["a count"] * counted) or "no label"
    options.note(
        f"{sheet.name}: {len(items):,} pairs, as {shape[0]:,} rows' lists of {shape[1]:,} items; "
        f"each line begins with {front}"
    )
    taken = {
        "pairs": len(items),
        "row": {"column": 1 if labelled else None, "name": None, "count": shape[0]},
        "item": {"column": skip + 1, "name": None, "count": shape[1]},
        "value": None,
    }
    entries = shape, np.repeat(owners, lengths - skip), columns
    known: dict[str, Any] = {"row_labels": labels, "column_labels": item_labels, "taken": taken}

    def place(k: int) -> str:
        return sheet.place(rows[np.searchsorted(np.cumsum(lengths - skip), k, "right")].line)

    counts = np.ones(len(items)) if values is None else values
    if options.confidence is not None:
        return from_counts(*entries, counts, options.threshold, place, **known)
    codes = binarise(counts, None if values is None else options.threshold, place)
    return from_entries(*entries, codes, lambda k, _: f"{place(k)}: two values", **known)
