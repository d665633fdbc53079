"""A frame: the rectangle of cells in a text file, a workbook or a data frame.

All that follows judges a frame by its first rows as text, and so does not depend on its source.
"""

import abc
import functools
import io
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ._cells import is_word
from ._columns import Column, as_text, column_of, typed_column
from ._table import Labels, Options, TableError
from ._titles import margins, without_pivot_rows, without_titles
from .formats._sheet import SAMPLE_ROWS, Row, Sheet

HEADER = -1  # as the index of a row
WIDEST_PAIRS = 12  # a wider table of nothing but numbers is a matrix


class Frame(abc.ABC):
    """A column's number k counts those that `--drop-column` has left."""

    header: bool | None = None  # whether its first row holds names, where the source tells
    index: Labels = None  # of the rows, where the source keeps them apart from its cells
    indexed = False  # whether those are more than a numbering
    levels = 0  # of that index, which its first columns repeat

    def __init__(self, name: str, head: list[list[str]], options: Options) -> None:
        self.name, self.head, self.numbers = name, head, list(range(len(head[0])))
        dropped = {self.find("--drop-column", wanted) for wanted in options.drop_columns or ()}
        self.numbers = [k for k in self.numbers if k not in dropped]
        if not self.numbers:
            raise TableError(f"{name}: --drop-column leaves no column")
        if dropped:
            self.head = [[cells[k] for k in self.numbers] for cells in head]

    @property
    def width(self) -> int:
        return len(self.numbers)

    def find(self, flag: str, wanted: str) -> int:
        """By its name, or by its number from 1 in the source."""
        for names in (
            self.head[0] if self.has_name(wanted) else [],
            [str(k + 1) for k in self.numbers],
        ):
            if wanted in names:
                return names.index(wanted)
        shown = zip(self.numbers, self.head[0][: 2 * WIDEST_PAIRS], strict=False)
        known = ", ".join(f"column {k + 1} ({cell[:20]})" for k, cell in shown)
        raise TableError(f"{self.name}: {flag} {wanted} is none of {known}")

    def has_name(self, wanted: str) -> bool:
        return self.header is not False and not wanted.isdecimal()

    def label(self, k: int) -> Any:
        """Of a column, under a header."""
        return self.head[0][k]

    def numeric(self, wanted: list[int]) -> pd.DataFrame | None:
        """Those of these columns that the source holds as numbers, each under its k."""
        return None

    @abc.abstractmethod
    def load(self, wanted: list[int], header: bool) -> list[Column]:
        """Whole columns, without the header and its repeats."""

    @abc.abstractmethod
    def line(self, index: int, header: bool) -> str:
        """Where a row stands, such as "line 7"."""

    def place(self, index: int, k: int, header: bool) -> str:
        return f"{self.name}, {self.line(index, header)}, column {self.numbers[k] + 1}"


class TextFrame(Frame):
    """Without its titles and its empty margins."""

    def __init__(self, sheet: Sheet, options: Options) -> None:
        self.sheet = sheet = without_pivot_rows(sheet, options)
        head, common = without_titles(sheet, options)
        self.left, self.right = margins(sheet, head, common)
        self.first_line, first = head[0].line, head[0].cells[self.left : self.right]
        if len(head[0].cells) == common - 1 and not first[-1]:
            first.pop()  # a header with no corner, and a trailing delimiter
        # R writes no name for its column of row names.
        self.lacks_corner = len(first) == self.right - self.left - 1
        self.first = [""] * self.lacks_corner + first
        self.header = options.header
        sample = itertools.islice(self._rows(header=False), SAMPLE_ROWS)
        super().__init__(sheet.name, [row.cells for row in sample], options)

    def fault(self, line: int, cells: int) -> TableError:
        return TableError(
            f"{self.sheet.place(line)}: this row has {cells} cells, but the others have "
            f"{self.right - self.left}"
        )

    def _rows(self, header: bool) -> Iterator[Row]:
        """Joined files repeat their header. One of numbers may also be a row."""
        repeated = self.first[self.lacks_corner :] if header and self._header_has_words else None
        for line, cells in self.sheet.rows():
            inside = self.first if line == self.first_line else cells[self.left : self.right]
            if line < self.first_line + header or inside == repeated:
                continue
            if len(inside) < self.right - self.left or any(
                cells[: self.left] + cells[self.right :]
            ):
                raise self.fault(line, len(cells) - self.left)
            yield Row(line, inside)

    @functools.cached_property
    def _header_has_words(self) -> bool:
        return any(map(is_word, self.first)) or not self.first[0]

    def load(self, wanted: list[int], header: bool) -> list[Column]:
        numbers = [self.numbers[k] for k in wanted]
        if (columns := self._regular(numbers, header)) is not None:
            return columns
        cells = np.array([[row.cells[k] for k in numbers] for row in self._rows(header)], object)
        return [column_of(column) for column in cells.reshape(-1, len(numbers)).T]

    def _regular(self, numbers: list[int], header: bool) -> list[Column] | None:
        """By pandas' C parser, which is far faster; or None where the rows may not be alike."""
        text, delimiter, width = self.sheet.text, self.sheet.delimiter, self.right
        if text is None or delimiter is None or self.left or not delimiter.isascii():
            return None
        raw = text.split("\n", self.first_line - 1)[-1].encode()
        if header:
            names, _, raw = raw.partition(b"\n")
            if self._header_has_words and names in raw:
                raw = (b"\n" + raw + b"\n").replace(b"\n" + names + b"\n", b"\n")
        if (table := _parsed(raw, delimiter, numbers, width)) is None:
            return None
        columns = [column_of(table[k]) for k in numbers]
        pairs = list(zip(numbers, columns, strict=True))
        names_left = header and all(self.first[k] in column.labels for k, column in pairs)
        return None if names_left or all("" in column.labels for column in columns) else columns

    def line(self, index: int, header: bool) -> str:
        rows = itertools.islice(self._rows(header), max(index, 0), None)
        return f"line {self.first_line if index == HEADER else next(rows).line}"

    def place(self, index: int, k: int, header: bool) -> str:
        return f"{self.name}, {self.line(index, header)}, column {self.left + self.numbers[k] + 1}"


class TypedFrame(Frame):
    """Of a data frame. Where its index may hold a pair, as after a `groupby`, that comes first."""

    def __init__(self, name: str, data: pd.DataFrame, options: Options, from_file: bool) -> None:
        if data.empty:
            raise TableError(f"{name}: the table is empty")
        self.from_file, grouped = from_file, data.index.nlevels == 2 and data.shape[1] == 1
        index, numbered = data.index, data.columns.dtype.kind == "i" and 0 in data.columns
        if grouped and not any(index.names):
            data = data.rename_axis(["row", "item"])
        self.levels = index.nlevels * (any(data.index.names) and data.shape[1] <= WIDEST_PAIRS)
        self.header = not numbered or self.levels > 0
        self.titles = [*data.index.names[: self.levels], *data.columns.tolist()]
        self.data = data.set_axis(range(self.levels, len(self.titles)), axis=1)
        self.index = index.tolist()
        self.indexed = not (index.name is None and index.dtype.kind == "i" and 0 in index)
        sample = zip(*(self._cells(k, SAMPLE_ROWS) for k in range(len(self.titles))), strict=True)
        names = [[str(title).strip() for title in self.titles]] * self.header
        super().__init__(name, [*names, *(list(map(as_text, cells)) for cells in sample)], options)
        if self.numbers[: self.levels] != list(
            range(self.levels)
        ):  # a part of the index is dropped
            self.levels, self.index, self.indexed = 0, None, False

    def _cells(self, number: int, count: int | None = None) -> pd.Series:
        if number not in self.data:
            return self.data.index.get_level_values(number)[:count].to_series()
        return self.data[number].iloc[:count]

    def label(self, k: int) -> Any:
        return self.titles[self.numbers[k]]

    def numeric(self, wanted: list[int]) -> pd.DataFrame:
        kinds = {number: dtype.kind for number, dtype in self.data.dtypes.items()}
        found = [k for k in wanted if kinds.get(self.numbers[k], "O") in "biuf"]
        return self.data[[self.numbers[k] for k in found]].set_axis(found, axis=1)

    def load(self, wanted: list[int], header: bool) -> list[Column]:
        return [typed_column(self._cells(self.numbers[k]), self.from_file) for k in wanted]

    def line(self, index: int, header: bool) -> str:
        return "the names" if index == HEADER else f"record {index + 1}"


def _parsed(raw: bytes, delimiter: str, numbers: list[int], width: int) -> pd.DataFrame | None:
    read = functools.partial(
        pd.read_csv, sep=delimiter, header=None, na_filter=False, skipinitialspace=True
    )
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            table = read(io.BytesIO(raw)) if _is_plain_integers(raw, delimiter) else None
        if table is None or any(table[k].dtype != np.int64 for k in numbers):
            # With all columns read, the parser itself refuses a row that is too long.
            kinds = dict.fromkeys(range(width), "S1") | dict.fromkeys(numbers, "str")
            table = read(io.BytesIO(raw), dtype=kinds, low_memory=False)
    except (ValueError, KeyError):
        return None
    delimiters = raw.count(delimiter.encode())
    if b'"' in raw:
        data = np.frombuffer(raw, np.uint8)
        quoted = np.logical_xor.accumulate(data == 34)
        delimiters = int(np.count_nonzero((data == ord(delimiter)) & ~quoted))
    return table if table.shape[1] == width and delimiters == len(table) * (width - 1) else None


def _is_plain_integers(raw: bytes, delimiter: str) -> bool:
    """Whether every cell is a number that reads back as it was typed."""
    if raw.translate(None, b"0123456789.\n" + delimiter.encode()):
        return False
    data = np.frombuffer(b"\n" + raw + b"\n", np.uint8)
    digits = (data >= 48) & (data <= 57)
    return not np.any((data[1:-1] == 48) & digits[2:] & ~digits[:-2] & (data[:-2] != 46))
