"""The columns of a list of pairs in a text file or a workbook."""

import functools
import io
import itertools
import re
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from iadmmn_jax.tables._cells import is_word, number, shape_of, share
from iadmmn_jax.tables._frame import Frame, names_a_pair
from iadmmn_jax.tables._names import names_an_id
from iadmmn_jax.tables._table import Options, TableError
from iadmmn_jax.tables.formats._sheet import Row

from ._columns import Column, Columns, column_of

_FEW_ROWS = 10


def _has_header(frame: Frame, options: Options) -> bool:
    if options.header is not None:
        return options.header
    first, body = frame.head[0].cells, [row.cells for row in frame.head[1:]]
    others = [cells for cells in body if cells != first]
    if len(others) >= _FEW_ROWS or all(map(names_an_id, first[:2])):
        body = others  # joined files repeat their header
    asked = {options.row_column, options.item_column, options.value_column} & set(first)
    if any(map(is_word, filter(None, asked))):
        return True
    if names_a_pair(first, body) and not all(map(names_an_id, first[:2])):
        return True
    columns = [[cells[k] for cells in body if len(cells) > k] for k in range(len(first))]
    paired = list(zip(first, columns, strict=True))
    if any(
        number(c) is None and column and share(is_word, column) < 0.5 for c, column in paired[2:]
    ):
        return True
    if len(first) > 2 and first[2] and not is_word(first[2]) and first[2].lower() != "y":
        return False
    if all(map(names_an_id, first[:2])) and not any(cell in column for cell, column in paired[:2]):
        return True
    if any(shape_of(cell) in map(shape_of, column) for cell, column in paired[:2]):
        return False
    for cell, column in paired[:2]:
        if (
            column
            and not re.search(r"\d", cell)
            and share(lambda c: "0" in shape_of(c), column) > 0.9
        ):
            return True
    if any(map(names_an_id, first[:2])):
        return True
    raise TableError(
        f"{frame.sheet.place(frame.head[0].line)}: {first[0]!r} and {first[1]!r} may be column "
        "names or a pair; pass --header or --no-header"
    )


def _is_plain_integers(raw: bytes, delimiter: str) -> bool:
    """Whether every cell is a number that reads back as it was typed."""
    if raw.translate(None, b"0123456789.\n" + delimiter.encode()):
        return False
    data = np.frombuffer(b"\n" + raw + b"\n", np.uint8)
    digits = (data >= 48) & (data <= 57)
    return not np.any((data[1:-1] == 48) & digits[2:] & ~digits[:-2] & (data[:-2] != 46))


def _read_regular(frame: Frame, header: bool, wanted: list[int]) -> list[Column] | None:
    """The columns by pandas' C parser, or None where the rows may not all be alike."""
    text, delimiter, width = frame.sheet.text, frame.sheet.delimiter, frame.width
    if text is None or delimiter is None or frame.left or not delimiter.isascii():
        return None
    start = 0
    for _ in range(frame.head[0].line - 1):
        start = text.index("\n", start) + 1
    raw = text[start:].encode()
    if header:
        names, _, raw = raw.partition(b"\n")
        repeats = b"\n" + names + b"\n"
        raw = (b"\n" + raw + b"\n").replace(repeats, b"\n") if names in raw else raw
    read = functools.partial(
        pd.read_csv, sep=delimiter, header=None, na_filter=False, skipinitialspace=True
    )
    plain = _is_plain_integers(raw, delimiter)
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            table = read(io.BytesIO(raw)) if plain else None
        if table is None or any(table[k].dtype != np.int64 for k in wanted):
            # With all columns read, the parser itself refuses a row that is too long.
            kinds = {k: str if k in wanted else "S1" for k in range(width)}
            table = read(io.BytesIO(raw), dtype=kinds, low_memory=False)
    except (ValueError, KeyError):
        return None
    delimiters = raw.count(delimiter.encode())
    if b'"' in raw:
        data = np.frombuffer(raw, np.uint8)
        quoted = np.logical_xor.accumulate(data == 34)
        delimiters = int(np.count_nonzero((data == ord(delimiter)) & ~quoted))
    if table.shape[1] != width or delimiters != len(table) * (width - 1):
        return None
    columns = [column_of(table[k]) for k in wanted]
    pairs = list(zip(wanted, columns, strict=True))
    names_left = header and all(frame.head[0].cells[k] in column.labels for k, column in pairs)
    return None if names_left or all("" in column.labels for column in columns) else columns


def columns_of(frame: Frame, options: Options) -> Columns:
    sheet, first = frame.sheet, frame.head[0]
    if len(first.cells) < frame.width:
        raise TableError(f"{sheet.place(first.line)}: a label or a cell is missing")
    header = frame.width > 1 and _has_header(frame, options)

    def is_pair(row: Row) -> bool:
        return not header or row.cells != first.cells

    def rows() -> Iterator[Row]:
        return filter(is_pair, frame.rows())

    def load(wanted: list[int]) -> list[Column]:
        if (columns := _read_regular(frame, header, wanted)) is not None:
            return columns
        cells = np.array([[row.cells[k] for k in wanted] for row in rows()], object)
        return [column_of(column) for column in cells.T]

    head = list(filter(is_pair, frame.head))
    if frame.width < 2 or not head:
        raise TableError(f"{sheet.place(first.line)}: there are no pairs to read")
    return Columns(
        name=sheet.name,
        names=first.cells if header else [],
        samples=[[c for row in head for c in row.cells[k : k + 1]] for k in range(frame.width)],
        load=load,
        line=lambda index: f"line {next(itertools.islice(rows(), index, None)).line}",
        left=frame.left,
    )
