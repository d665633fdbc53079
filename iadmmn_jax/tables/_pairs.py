"""A table that lists pairs: a row label, a column label, and perhaps a value and more."""

import functools
import io
import itertools
import re
import warnings

import numpy as np
import pandas as pd

from ._cells import is_word, number, numbers, share
from ._frame import Frame, named_pair, names_an_id
from ._table import Interactions, Options, TableError, binarise, from_entries

Column = tuple[np.ndarray, list[str]]  # codes, and the texts that they index

_VALUE_NAME = re.compile(
    r"value|rating|label|score|interaction|interacts?|weight|count|y|active|liked?|click(ed|s)?",
    re.IGNORECASE,
)
_TIME_NAME = re.compile(r".*(time|date|year).*|ts", re.IGNORECASE)


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def _has_header(frame: Frame, options: Options) -> bool:
    if options.header is not None:
        return options.header
    if named_pair(frame) not in (None, [0, 1]):
        return True
    first, body = frame.head[0].cells, [row.cells for row in frame.head[1:]]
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
    if any(_shape(cell) in map(_shape, column) for cell, column in paired[:2]):
        return False
    for cell, column in paired[:2]:
        if (
            column
            and not re.search(r"\d", cell)
            and share(lambda c: "0" in _shape(c), column) > 0.9
        ):
            return True
    if any(map(names_an_id, first[:2])):
        return True
    raise TableError(
        f"{frame.sheet.place(frame.head[0].line)}: {first[0]!r} and {first[1]!r} may be column "
        "names or a pair; pass --header or --no-header"
    )


def _value_column(frame: Frame, options: Options, header: bool, pair: list[int]) -> int | None:
    names, wanted = frame.head[0].cells if header else [], options.value_column
    others = [k for k in range(frame.width) if k not in pair]
    if wanted is not None:
        for k in others:
            if wanted in (*names[k : k + 1], str(k + 1)):
                return k
        if wanted == "none":
            return None
        raise TableError(
            f"{frame.sheet.name}: --value-column {wanted} is no column beside the pair"
        )
    for k in others:
        if _VALUE_NAME.fullmatch("".join(names[k : k + 1])):
            return k
    for k in range(pair[1] + 1, frame.width):
        cells = [cell for row in frame.head[header:] for cell in row.cells[k : k + 1] if cell]
        if (
            cells
            and share(is_word, cells) <= 0.5
            and not _TIME_NAME.fullmatch("".join(names[k : k + 1]))
        ):
            if k > pair[1] + 1:
                options.note(f"{frame.sheet.name}: values from column {k + 1} (--value-column)")
            return k
    if frame.width > 2:
        options.note(
            f"{frame.sheet.name}: no column of values, so each pair is a 1 (--value-column)"
        )
    return None


def _tidy(codes: np.ndarray, texts: list[str]) -> Column:
    """Strip the texts, and number them in order of first appearance."""
    codes, order = pd.factorize(codes)
    merged, stripped = pd.factorize(np.array([texts[k].strip() for k in order.tolist()], object))
    return codes if len(stripped) == len(order) else merged[codes], stripped.tolist()


def _is_plain_integers(raw: bytes, delimiter: str) -> bool:
    """Whether every cell is a number that reads back as it was typed."""
    if raw.translate(None, b"0123456789.\n" + delimiter.encode()):
        return False
    data = np.frombuffer(b"\n" + raw + b"\n", np.uint8)
    digits = (data >= 48) & (data <= 57)
    return not np.any((data[1:-1] == 48) & digits[2:] & ~digits[:-2] & (data[:-2] != 46))


def _column(cells: np.ndarray) -> Column:
    if cells.dtype != np.int64 or (top := cells.max()) > 4 * len(cells):
        codes, distinct = pd.factorize(cells)
        texts = list(map(str, distinct.tolist()))
        return (codes, texts) if texts == list(map(str.strip, texts)) else _tidy(codes, texts)
    # Small whole numbers index a table, which is faster than hashing them.
    first = np.full(top + 1, len(cells), np.int32)
    np.minimum.at(first, cells, np.arange(len(cells), dtype=np.int32))
    present = np.flatnonzero(first < len(cells))
    order = present[np.argsort(first[present])]
    first[order] = np.arange(len(order))
    return first[cells], list(map(str, order.tolist()))


def _read_regular(frame: Frame, first_line: int, wanted: list[int]) -> list[Column] | None:
    """The columns by pandas' C parser, or None where the rows may not all be alike."""
    text, delimiter, width = frame.sheet.text, frame.sheet.delimiter, frame.width
    if text is None or delimiter is None or frame.left or not delimiter.isascii():
        return None
    start = 0
    for _ in range(first_line - 1):
        start = text.index("\n", start) + 1
    raw = text[start:].encode()
    read = functools.partial(
        pd.read_csv, sep=delimiter, header=None, na_filter=False, skipinitialspace=True
    )
    plain = _is_plain_integers(raw, delimiter)
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            table = read(io.BytesIO(raw)) if plain else None
        if table is None or any(table[k].dtype != np.int64 for k in wanted[:2]):
            # With all columns read, the parser itself refuses a row that is too long.
            kinds = {k: object if k in wanted else "S1" for k in range(width)}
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
    columns = [_column(table[k].to_numpy()) for k in wanted]
    return None if any("" in texts for _, texts in columns[:2]) else columns


def read_pairs(frame: Frame, options: Options) -> Interactions:
    sheet, header = frame.sheet, frame.width > 1 and _has_header(frame, options)
    if frame.width < 2 or len(frame.head) <= header:
        raise TableError(f"{sheet.place(frame.head[0].line)}: there are no pairs to read")
    pair = (header and named_pair(frame)) or [0, 1]
    value = _value_column(frame, options, header, pair)
    wanted = pair if value is None else [*pair, value]

    def line(index: int) -> int:
        return next(itertools.islice(frame.rows(), index + header, None)).line

    columns = _read_regular(frame, frame.head[header].line, wanted)
    if columns is None:
        rows = list(frame.rows())[header:]
        for row in rows:
            if len(row.cells) < frame.width or not all(row.cells[k] for k in pair):
                raise TableError(f"{sheet.place(row.line)}: a label or a cell is missing")
        every = np.arange(len(rows))
        columns = [_tidy(every, [row.cells[k] for row in rows]) for k in wanted]
    (row_codes, row_labels), (column_codes, column_labels) = columns[:2]

    def place(index: int) -> str:
        return sheet.place(line(index), frame.left + wanted[-1])

    values = np.ones(len(row_codes), np.int8)
    if value is not None:
        values = binarise(numbers(*columns[2], options.decimal, place), options.threshold, place)

    def conflict(first: int, second: int) -> str:
        both = row_labels[row_codes[first]], column_labels[column_codes[first]]
        return (
            f"{sheet.place(line(second))}: the pair {both} has another value on line {line(first)}"
        )

    shape = len(row_labels), len(column_labels)
    labels = {"row_labels": row_labels, "column_labels": column_labels}
    return from_entries(shape, row_codes, column_codes, values, conflict, **labels)
