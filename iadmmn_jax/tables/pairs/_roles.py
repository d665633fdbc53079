"""Which columns of a list are the row, the item and the value. Where that is unsure, it asks."""

import functools
import re
from typing import NamedTuple

import numpy as np

from iadmmn_jax.tables._cells import is_word, number, share
from iadmmn_jax.tables._columns import Column
from iadmmn_jax.tables._frame import HEADER, Frame
from iadmmn_jax.tables._layout import pairs_have_header
from iadmmn_jax.tables._names import (
    may_name_an_id,
    names_a_row,
    names_a_time,
    names_a_value,
    names_an_index,
    names_an_item,
)
from iadmmn_jax.tables._table import Options, TableError

_EVIDENCE = 8  # pairs, or repeats of a label, before a pattern in them is believed
_FEW_LABELS = 10  # a column with no more may hold ratings, or kinds of event
_PROSE = 4  # words in a typical cell
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d)([T ].*)?"
    r"|.*\b\d\d?:\d\d:\d\d\b.*|\d\d? [A-Za-z]{3,9},? \d{4}|[A-Za-z]{3,9} \d\d?,? \d{4}"
)
_EPOCH = re.compile(r"([6-9]\d{8}|1\d{9}|2[01]\d{8})((\d{3}){0,3}|\.\d+)")  # from 1989 to 2039


class Roles(NamedTuple):
    row: int
    item: int
    value: int | None


class Columns:
    """A frame of pairs, column by column."""

    def __init__(self, frame: Frame, options: Options) -> None:
        self.frame, self.name = frame, frame.name
        self.header = frame.width > 1 and pairs_have_header(frame, options)
        self.names = frame.head[0] if self.header else []
        body = [cells for cells in frame.head if cells != self.names]
        if frame.width < 2 or not body:
            raise TableError(f"{self.name}, {self.line(HEADER)}: there are no pairs to read")
        self.samples = list(map(list, zip(*body, strict=True)))

    def title(self, k: int) -> str:
        return self.names[k] if self.names else ""

    def number(self, k: int) -> int:
        return self.frame.numbers[k] + 1

    def describe(self, k: int) -> str:
        return f"column {self.number(k)}" + (f" ({self.title(k)})" if self.title(k) else "")

    def line(self, index: int) -> str:
        return self.frame.line(index, self.header)


def _is_fraction(cell: str) -> bool:
    return not is_word(cell) and 0 < abs((number(cell) or 0) % 1)


class Reader:
    """The facts about each column, and the choice that follows from them."""

    def __init__(self, table: Columns, options: Options) -> None:
        self.table, self.options = table, options
        self.cells = [list(filter(None, cells)) for cells in table.samples]
        self.every = range(len(table.samples))
        self.row = self._asked("--row-column", options.row_column)
        self.item = self._asked("--item-column", options.item_column)
        unwanted = options.value_column == "none" and "none" not in table.names
        self.value = None if unwanted else self._asked("--value-column", options.value_column)
        self.asked = [k for k in (self.row, self.item, self.value) if k is not None]
        if len(set(self.asked)) < len(self.asked):
            raise TableError(f"{table.name}: the row, the item and the value need a column each")

    def _asked(self, flag: str, wanted: str | None) -> int | None:
        if wanted in self.table.names:
            return self.table.names.index(wanted)
        return None if wanted is None else self.table.frame.find(flag, wanted)

    @functools.cached_property
    def loaded(self) -> dict[int, Column]:
        wanted = [k for k in self.every if k in self.asked or k < 2 or not self._is_aside(k)]
        return dict(zip(wanted, self.table.frame.load(wanted, self.table.header), strict=True))

    def _named(self, k: int) -> bool:
        return may_name_an_id(self.table.title(k))

    def _distinct(self, k: int) -> int:
        return len(self.loaded[k].labels)

    @property
    def _count(self) -> int:
        return len(self.loaded[0].codes)

    def _is_time(self, k: int) -> bool:
        cells = self.cells[k]
        if self._named(k) or not cells:
            return False
        if names_a_time(self.table.title(k)) or all(map(_DATE.fullmatch, cells)):
            return True
        # Long numbers that repeat at the front of a line are more likely ids.
        return all(map(_EPOCH.fullmatch, cells)) and (k > 1 or len(set(cells)) > 0.9 * len(cells))

    def _is_aside(self, k: int) -> bool:
        """A time, free text or nested data, which need not be read."""
        words = [len(cell.split()) for cell in self.cells[k]] or [0]
        prose = k > 1 and np.median(words) >= _PROSE and not self._named(k)
        return bool(prose) or self._is_time(k) or "[nested]" in self.cells[k]

    def _is_running_index(self, k: int) -> bool:
        if self.table.names and names_an_index(self.table.title(k)) and k == 0:
            return self._distinct(k) == self._count or not self.table.title(k)
        cells = self.table.samples[k]
        if self._count < _EVIDENCE or self._distinct(k) < self._count:
            return False
        return all(map(str.isdecimal, cells)) and set(np.diff(list(map(int, cells)))) == {1}

    def _follows(self, k: int, leader: int) -> bool:
        """Whether the label in `leader` settles the one in k, as a drug's name does its formula."""
        if self._count - self._distinct(leader) < min(_EVIDENCE, max(self._count // 4, 2)):
            return False
        own, leading = self.loaded[k].codes, self.loaded[leader].codes
        settled = np.empty(self._distinct(leader), own.dtype)
        settled[leading] = own
        return bool(np.all(settled[leading] == own))

    def _distinct_pairs(self, row: int, item: int) -> int:
        cells = self.loaded[row].codes.astype(np.int64) * self._distinct(item)
        return 1 + int(np.count_nonzero(np.diff(np.sort(cells + self.loaded[item].codes))))

    def _may_be_label(self, k: int) -> bool:
        if k in self.asked or self._is_aside(k) or not self.cells[k]:
            return False
        if 2 * len(self.cells[k]) <= len(self.table.samples[k]) and len(self.every) > 2:
            return False
        if self._named(k):
            return True
        measure = names_a_value(self.table.title(k)) or any(map(_is_fraction, self.cells[k]))
        return len(self.every) == 2 or not measure

    def _candidates(self) -> list[int]:
        """The columns that may hold labels, without indices, constants and second names."""
        labels, given = list(filter(self._may_be_label, self.every)), [self.row, self.item]
        taken = [k for k in given if k is not None]
        ids = [k for k in labels if self._named(k)]
        if len(ids) + len(taken) > 2:
            ids = []  # with more than two, a name does not prove that a column is wanted

        def is_idle(k: int) -> bool:
            if k in ids or names_a_row(self.table.title(k)) or names_an_item(self.table.title(k)):
                return False
            spare = len(self.every) > 2 and len(labels) + len(taken) > 2
            if self._distinct(k) == 1:
                return self._count >= _EVIDENCE if k or spare else False
            key = k == 0 and spare and self._named(k) and self._distinct(k) == self._count
            return key or (self._is_running_index(k) and (k > 0 or spare))

        kept: list[int] = []
        for k in sorted((k for k in labels if not is_idle(k)), key=lambda k: not self._named(k)):
            others = taken + kept
            if not any(self._follows(k, j) and self._follows(j, k) for j in others):
                kept.append(k)
        return sorted(kept)

    def _ask(self, reason: str) -> TableError:
        if any("[nested]" in cells for cells in self.cells):
            reason += "; where a cell is a list of items, put each on a line of its own"
        known = "; ".join(
            f"{self.table.describe(k)}: {''.join(self.cells[k][:1])[:20]}" for k in self.every
        )
        return TableError(
            f"{self.table.name}: {reason}; pass --row-column and --item-column, with a name or a "
            f"number ({known})"
        )

    def _by_name(self, candidates: list[int]) -> list[int] | None:
        taken = [k for k in (self.row, self.item) if k is not None]
        ids = [k for k in candidates if self._named(k)]
        if len(taken) + len(ids) > 2:
            tests = [
                t for t, k in ((names_a_row, self.row), (names_an_item, self.item)) if k is None
            ]
            kinds = [[k for k in ids if test(self.table.title(k))] for test in tests]
            if all(len(kind) == 1 for kind in kinds):
                return sorted(kind[0] for kind in kinds)
            ids = [k for k in ids if not any(self._follows(k, j) for j in ids if j < k)]
            if len(taken) + len(ids) > 2:
                raise self._ask("more than two columns hold ids")
        return ids if len(taken) + len(ids) == 2 else None

    def _by_position(self, candidates: list[int]) -> list[int]:
        taken = [k for k in (self.row, self.item) if k is not None]
        first = [] if taken else candidates[:1]
        taken, candidates = taken + first, candidates[len(first) :]
        if len(self.every) > 2 and taken:
            candidates = [k for k in candidates if not self._follows(k, taken[0])]
        if not taken or not candidates:
            raise self._ask(
                "no two columns look like a row and an item, as times, constants, running numbers "
                "and second names do not count"
            )
        item, *rest = candidates
        if any(self._rivals(k, item, taken[0]) for k in rest):
            raise self._ask("more than one column may be the item")
        skipped = sorted([taken[0], item]) != [0, 1] and not self.table.names
        numeric = share(is_word, self.cells[item]) == 0
        if skipped and numeric and self._distinct(item) <= _FEW_LABELS:
            raise self._ask(f"{self.table.describe(item)} may hold items or ratings")
        return [*first, item]

    def _rivals(self, k: int, item: int, row: int) -> bool:
        """Whether column k could be the item as well as `item`, which stands before it."""
        if self._named(k) and not self._named(item):
            return True
        if self._distinct(k) <= self._distinct(item) or self._count < _EVIDENCE:
            return False
        if share(is_word, self.cells[k]) > 0.5 and self._distinct(k) < self._count:
            return True
        repeats = self._distinct_pairs(row, item) < 0.9 * self._distinct_pairs(row, k)
        return repeats and not (self._named(item) or self._is_running_index(k))

    def _value(self, pair: list[int]) -> int | None:
        if self.options.value_column is not None:
            return self.value
        others = [k for k in self.loaded if k not in pair]
        for k in others:
            if names_a_value(self.table.title(k)):
                return k
        for k in others:
            numeric = self.cells[k] and share(is_word, self.cells[k]) <= 0.5
            if k > max(pair) and numeric and not (self._named(k) or self._is_running_index(k)):
                return k
        return None

    def roles(self) -> Roles:
        found: list[int] = []
        if self.row is None or self.item is None:
            candidates = self._candidates()
            found = self._by_name(candidates) or self._by_position(candidates)
        row = found.pop(0) if self.row is None else self.row
        item = found.pop(0) if self.item is None else self.item
        return Roles(row, item, self._value([row, item]))
