"""From the columns of a list of pairs to a table, with a note of which columns were taken."""

import functools
from typing import Any

import numpy as np

from iadmmn_jax.tables._cells import is_word, numbers, share
from iadmmn_jax.tables._columns import Column
from iadmmn_jax.tables._frame import Frame
from iadmmn_jax.tables._layout import names_a_pair, two_readings
from iadmmn_jax.tables._names import may_name_an_id, names_a_rating, names_a_row, names_an_item
from iadmmn_jax.tables._plausible import check_pairs
from iadmmn_jax.tables._table import (
    Interactions,
    Options,
    TableError,
    binarise,
    from_counts,
    from_entries,
)

from ._roles import Columns, Reader, Roles

_FEWEST_BEFORE, _WIDEST_RECORD = 3, 7  # columns of numbers; with fewer, they may be a pair's
_MOST_MEASURES = 3  # beside a pair that no header names, such as a rating and two coordinates


def _report(table: Columns, roles: Roles, loaded: dict[int, Column], options: Options) -> Any:
    def facts(k: int) -> dict[str, Any]:
        return {
            "column": table.number(k),
            "name": table.title(k) or None,
            "count": len(loaded[k].labels),
        }

    def words(k: int, what: str) -> str:
        return f"{len(loaded[k].labels):,} {what} from {table.describe(k)}"

    pairs = len(loaded[roles.row].codes)
    values = "no values" if roles.value is None else words(roles.value, "distinct values")
    options.note(
        f"{table.name}: {pairs:,} pairs, with {words(roles.row, 'rows')}, "
        f"{words(roles.item, 'items')} and {values}; --row-column, --item-column and "
        "--value-column choose others"
    )
    taken = {role: None if k is None else facts(k) for role, k in roles._asdict().items()}
    return {"pairs": pairs, **taken}


def _has_late_labels(reader: Reader) -> bool:
    """Whether one column of distinct words stands among many of numbers, and not first."""
    wordy = [k for k in reader.loaded if share(is_word, reader.cells[k]) > 0.5]
    if len(wordy) != 1 or wordy[0] == 0 or any(map(may_name_an_id, reader.table.names[: wordy[0]])):
        return False
    codes, labels = reader.loaded[wordy[0]]
    wide = wordy[0] >= _FEWEST_BEFORE or len(reader.loaded) > _WIDEST_RECORD
    return wide and len(labels) == len(codes) > 2


def _check(reader: Reader, roles: Roles, options: Options) -> None:
    table, rows, items = reader.table, reader.loaded[roles.row], reader.loaded[roles.item]
    if "[nested]" in items.labels or "[nested]" in rows.labels:
        raise TableError(
            f"{table.name}: a label is a list; put each item on a line of its own, as pandas' "
            "explode does"
        )
    unused = [cells for k, cells in enumerate(reader.cells) if k not in roles and cells]
    numeric = sum(share(is_word, cells) == 0 for cells in unused)
    check_pairs(table.name, len(rows.codes), rows.labels, items.labels, numeric, options)
    first, second = table.title(roles.row), table.title(roles.item)
    if names_an_item(first) and names_a_row(second) and reader.row is reader.item is None:
        options.note(
            f"warning: {table.name}: {first!r} stands first, so it gives the rows; to rank it for "
            f"each {second!r}, name that with --row-column"
        )


def _measures(reader: Reader) -> int:
    """How many columns after the first two hold numbers that are no times and no ids."""
    numeric = (k for k in reader.loaded if k > 1 and not may_name_an_id(reader.table.title(k)))
    return sum(bool(reader.cells[k]) and share(is_word, reader.cells[k]) == 0 for k in numeric)


def read_pairs(frame: Frame, options: Options) -> Interactions:
    reader = Reader(table := Columns(frame, options), options)
    guessed = not (options.layout or options.row_column or options.item_column)
    if guessed and _has_late_labels(reader):
        raise two_readings(frame, "a column of text never repeats, and the others hold numbers")
    if (
        guessed
        and not names_a_pair(table.names, frame.head[1:])
        and _measures(reader) > _MOST_MEASURES
    ):
        raise two_readings(frame, "many columns hold numbers, of which pairs would use one")
    roles, loaded = reader.roles(), reader.loaded
    _check(reader, roles, options)
    for k in (roles.row, roles.item):
        if "" in loaded[k].labels:
            index = int(np.argmax(loaded[k].codes == loaded[k].labels.index("")))
            raise TableError(f"{table.name}, {table.line(index)}: a label or a cell is missing")
    taken = _report(table, roles, loaded, options)
    (rows, row_labels), (items, item_labels) = loaded[roles.row], loaded[roles.item]
    place = functools.partial(
        frame.place, header=table.header, k=roles.item if roles.value is None else roles.value
    )
    values, threshold = np.ones(len(rows), np.int8), options.threshold
    if roles.value is not None:
        codes, cells = loaded[roles.value]
        values = numbers(codes, list(map(str, cells)), options.decimal, place)

    def conflict(first: int, second: int) -> str:
        pair = row_labels[rows[first]], item_labels[items[first]]
        or_sum = ", or pass --confidence log if the values are counts to be summed"
        or_sum *= not names_a_rating(table.title(roles.value or 0))
        return (
            f"{table.name}, {table.line(second)}: the pair {pair} has another value on "
            f"{table.line(first)}; keep one line for each pair, such as the latest{or_sum}"
        )

    entries = (len(row_labels), len(item_labels)), rows, items
    known = {"row_labels": row_labels, "column_labels": item_labels, "taken": taken}
    if options.confidence is not None:
        return from_counts(*entries, values.astype(float), threshold, place, **known)
    if roles.value is not None:
        values = binarise(values, threshold, place)
    return from_entries(*entries, values, conflict, **known)
