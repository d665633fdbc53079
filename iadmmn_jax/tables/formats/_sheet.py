"""A text file or a workbook as rows of text."""

import contextlib
import csv
import dataclasses
import datetime
import itertools
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import charset_normalizer

from iadmmn_jax.tables._table import Options, TableError

from ._source import LARGEST_TEXT, Source

SAMPLE_ROWS = 200
# Other code pages are too often taken for each other in a table, which has little text.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252"]
_MOST_MESS = 0.5  # a table has far more signs than the prose that the library expects
_GARBLED = re.compile(r"[\x80-\u2122]{4}|\A[^\n\r]*\Z")  # a run of accents, or no line's end
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_LONG_SEPARATOR = re.compile(r"(?i:<sep>)|[-=]>|[:|;~^#@$*!]{2,}")
_STAND_IN = "\x01"  # for a long separator, as the fast parsers take one character
# openpyxl has no error of its own for a workbook that it does not understand.
_WORKBOOK_FAULTS = zipfile.BadZipFile, zlib.error, LookupError, SyntaxError, OSError, EOFError
_WORKBOOK_FAULTS += TypeError, AttributeError, ValueError  # type: ignore[assignment]


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclasses.dataclass
class Sheet:
    name: str
    rows: Callable[[], Iterator[Row]]  # those that are not empty, with their cells stripped
    text: str | None = None
    delimiter: str | None = None

    def place(self, line: int, column: int | None = None) -> str:
        return f"{self.name}, line {line}" + ("" if column is None else f", column {column + 1}")


def _encoding(source: Source, raw: bytes, options: Options) -> str:
    """Bytes that are UTF-8 are so on purpose, though another reading may look tidier."""
    matches = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=_MOST_MESS)
    found = min(matches, key=lambda m: ("utf_8" not in m.could_be_from_charset, m), default=None)
    guessed = found is not None and not (found.bom or "utf_8" in found.could_be_from_charset)
    if found is None or (guessed and _GARBLED.search(str(found))):
        raise TableError(f"{source.name}: this is a binary file, or text that needs --encoding")
    if found.encoding == "cp1252":
        options.note(f"{source.name} is not UTF-8; read as cp1252 (--encoding changes that)")
    return found.encoding


def decode(source: Source, options: Options) -> str:
    path, raw = source.name, source.read()
    encoding = options.encoding or _encoding(source, raw, options)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise TableError(
            f"{path}, line {line}: not {encoding} text; pass another --encoding"
        ) from None
    except LookupError:
        raise TableError(f"--encoding: {encoding!r} is not a known encoding") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return text.replace("\n\ufeff", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def lines_of(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


@contextlib.contextmanager
def cells_of_any_length() -> Iterator[None]:
    """The csv module's limit holds for the whole process, so it is put back."""
    limit = csv.field_size_limit(LARGEST_TEXT)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _text_rows(name: str, text: str, delimiter: str) -> Iterator[Row]:
    lines = lines_of(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > start and text.count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"{name}, line {start}: {error}") from None


def _long_separator(lines: list[str]) -> str | None:
    """One such as "::" that splits all the lines alike, unless it belongs to the labels."""
    lines = lines[len(lines) // 2 :]  # past any title
    found = Counter(_LONG_SEPARATOR.findall("".join(lines))).most_common(1)

    def splits_alike(separator: str) -> bool:
        counts = {line.strip().count(separator) for line in lines}
        return len(counts) == 1 and counts != {0}

    if not found or not splits_alike(separator := found[0][0]):
        return None
    for single in "\t;|, ":
        cells = [cell for line in lines for cell in line.strip().split(single)]
        in_every_label = all(cell.count(separator) == 1 for cell in cells)
        if single in separator:
            continue
        if splits_alike(single) and (single == "\t" or in_every_label):
            return None
        if splits_alike(single) and single != " " and lines[0].count(separator) == 1:
            return None
    return None if len(set(separator)) == 1 and separator[0] in "|;" else separator


def _delimiter(name: str, text: str) -> str:
    """The first that splits most lines; a comma yields to the others, as it may be a decimal."""
    lines = list(itertools.islice((line for line in lines_of(text) if line.strip()), 50))
    if separator := _long_separator(lines):
        return separator
    head = "".join(lines)
    shares, regular = {}, set()
    for delimiter in "\t;|, ":
        try:
            rows = list(_text_rows(name, head, delimiter))
        except TableError:
            continue
        if len(rows) > 2 and len({len(row.cells) for row in rows}) == 1 < len(rows[0].cells):
            regular.add(delimiter)
        rows = rows[len(rows) // 2 :]  # past any title
        widths = Counter(len(row.cells) for row in rows)
        shares[delimiter] = 1 - widths[1] / max(len(rows), 1)
    words = [line.split() for line in head.splitlines()[-10:]]
    decimals = all(re.fullmatch(r"[^,]*|-?\d+,\d+", word) for line in words[1:] for word in line)
    if words and decimals and shares.get(" ") == 1 and len(words[-1]) > 2:
        shares.pop(",", None)  # "0,5 1,0 0,5": decimal commas between spaces
    if "," in regular and not regular & set("\t;|") and not re.search("[\t;|]", lines[0]):
        shares = {d: share for d, share in shares.items() if d in ", "}  # the others are in cells
    best = max(shares.values(), default=0)
    return next((d for d, share in shares.items() if share >= 0.75 * best), ",") if best else ","


def text_sheet(name: str, text: str, options: Options) -> Sheet:
    delimiter = options.delimiter
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*\n', text, re.IGNORECASE):  # Excel's convention
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    chosen = _NAMES.get(delimiter, delimiter) if delimiter else _delimiter(name, text)
    if "\n" in chosen or "\r" in chosen:
        raise TableError(f"--delimiter cannot hold a line break; got {chosen!r}")
    if len(chosen) > 1:
        text, chosen = text.replace(chosen, _STAND_IN), _STAND_IN
    return Sheet(name, lambda: _text_rows(name, text, chosen), text, chosen)


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool) and float(value).is_integer():
        zeros = re.fullmatch("0+", cell.number_format or "")  # 7, shown as 007
        return str(int(value)).zfill(len(zeros[0]) if zeros else 0)
    return "" if value is None else str(value).strip()


def _worksheets(source: Source, wanted: str | None, values: bool) -> Iterator[tuple[str, Any]]:
    """The title and the cells of each, with their stored values or with their formulas."""
    import openpyxl

    try:
        with source.open() as stream:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=values)
            titles = [sheet.title for sheet in book.worksheets]
            if wanted is not None and wanted not in titles:
                raise TableError(f"{source.name}: no sheet {wanted!r} among {titles}")
            for sheet in book.worksheets if wanted is None else [book[wanted]]:
                sheet.reset_dimensions()
                yield sheet.title, list(sheet.iter_rows())
    except TableError:
        raise
    except _WORKBOOK_FAULTS as error:
        raise TableError(f"{source.name}: not a readable .xlsx workbook ({error})") from None


def _check_formulas(source: Source, title: str, cells: Any) -> None:
    """A formula that no spreadsheet has worked out reads as an empty cell."""
    empty = [
        (i, j)
        for i, row in enumerate(cells)
        for j, cell in enumerate(row)
        if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
    ]
    for _, formulas in _worksheets(source, title, values=False) if empty else ():
        if found := next(
            (formulas[i][j] for i, j in empty if formulas[i][j].data_type == "f"), None
        ):
            raise TableError(
                f"{source.name}, cell {found.coordinate}: this formula has no stored value; open "
                "the workbook in a spreadsheet, and save it again"
            )


def workbook_sheet(source: Source, options: Options) -> Sheet:
    path, filled, sheets = source.name, {}, dict(_worksheets(source, options.sheet, values=True))
    for title, cells in sheets.items():
        texts = ([_cell_text(cell) for cell in row] for row in cells)
        if rows := [Row(k, line) for k, line in enumerate(texts, 1) if any(line)]:
            filled[title] = rows
    tables = {
        t: rows for t, rows in filled.items() if max(len(r.cells) for r in rows) > 1
    } or filled
    if len(tables) > 1:
        raise TableError(f"{path}: the sheets {list(tables)} all hold data; pass --sheet")
    for title in tables:
        _check_formulas(source, title, sheets[title])
    rows = next(iter(tables.values()), [])
    width = max((len(row.cells) for row in rows), default=0)
    padded = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]
    return Sheet(path, lambda: iter(padded))


def is_workbook(source: Source) -> bool:
    return source.read(4) == b"PK\x03\x04" or source.suffix in (".xlsx", ".xlsm")
