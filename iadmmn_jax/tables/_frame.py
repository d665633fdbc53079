"""Find the table on a sheet: skip titles and empty margins, and tell a matrix from pairs."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterator

from ._cells import is_binary, is_word, number, share
from ._names import names_a_row, names_an_id, names_an_item
from ._table import Options, TableError
from ._unlike import has_other_separator
from .formats._sheet import SAMPLE_ROWS, Row, Sheet

WIDEST_PAIRS = 12  # a wider table of nothing but numbers is a matrix


@dataclasses.dataclass
class Frame:
    sheet: Sheet
    head: list[Row]  # the first rows of the table, without the margins
    left: int  # empty columns before the table
    width: int

    def rows(self) -> Iterator[Row]:
        """All rows of the table. Each has `width` cells, but the first may lack the corner."""
        for line, cells in self.sheet.rows():
            if line < self.head[0].line:
                continue
            inside = cells[self.left : self.left + self.width]
            short = len(inside) < self.width - (line == self.head[0].line)
            if short or any(cells[: self.left]) or any(cells[self.left + self.width :]):
                raise TableError(
                    f"{self.sheet.place(line)}: this row has {len(cells) - self.left} cells, but "
                    f"the others have {self.width}"
                )
            yield self.head[0] if line == self.head[0].line else Row(line, inside)


def _indent(row: Row) -> int:
    return next(k for k, cell in enumerate(row.cells) if cell)


def _is_title(row: Row, following: Row, last: Row, width: int, spaced: bool) -> bool:
    cells = [cell for cell in row.cells if cell]
    if cells[0].startswith(("#", "%", "//")) and len(row.cells) != width:
        return True
    if not is_word(cells[0]) or width == 1 or _indent(row) > _indent(last):
        return False
    if len(cells) == 1:
        return True
    if share(is_word, cells) < 0.5 or any(map(is_binary, cells[1:])):
        return False
    if len(row.cells) not in (width, width - 1):
        return spaced or len(cells) <= max(2, width // 4)
    # It is as wide as a header, so it is a title only if the real header follows.
    wordier = share(is_word, following.cells[1:]) - share(is_word, last.cells[1:])
    return wordier > 0.3 and (spaced or len(cells) < width - 1 or len(cells) == 2)


def find(sheet: Sheet, options: Options) -> Frame:
    head = list(itertools.islice(sheet.rows(), SAMPLE_ROWS))
    if not head:
        raise TableError(f"{sheet.name}: the file is empty")
    body = head[len(head) // 2 :]
    common = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if len(head) == 2 and len(head[0].cells) > common:
        common = len(head[0].cells)
    alike = [row.cells for row in head if len(row.cells) == common]
    while len(head) > 2:
        if has_other_separator(head[0].cells, alike) and head[0].cells[0][:1] not in "#%":
            raise TableError(
                f"{sheet.place(head[0].line)}: this line has another separator than the others; "
                "give it theirs, or put # before it if it is a title"
            )
        if not _is_title(head[0], head[1], head[-1], common, sheet.delimiter == " "):
            break
        options.note(f"{sheet.place(head[0].line)}: skipped as a title")
        head = head[1:]
    regular = [row.cells for row in head if len(row.cells) == common] or [head[0].cells]
    used = [k for k in range(len(regular[0])) if any(cells[k] for cells in regular)]
    left, right = used[0], used[-1] + 1
    if len(head[0].cells) > right and len(head[0].cells) == common + 1:
        right += bool(head[0].cells[right])
    if any(cells[right:] for cells in regular) and len(head) == SAMPLE_ROWS:
        # Past the sample, a column that looks like a margin may yet hold a value.
        ends = (
            k + 1 for row in sheet.rows() for k in range(right, common) if any(row.cells[k : k + 1])
        )
        right = max(ends, default=right)
    trimmed = [Row(row.line, row.cells[left:right]) for row in head]
    if len(head[0].cells) == common - 1 and not trimmed[0].cells[-1]:
        trimmed[0].cells.pop()  # a header with no corner, and a trailing delimiter
    return Frame(sheet, trimmed, left, right - left)


def without_pivot_rows(sheet: Sheet, options: Options) -> Sheet:
    """pandas heads a pivot table with the name of its values, the labels, and the index's name."""
    head = list(itertools.islice(sheet.rows(), 4))
    if len(head) < 4 or len(head[0].cells) < 3 or head[0].cells[0]:
        return sheet
    over = set(filter(None, head[0].cells))
    if len(over) > 1 or not is_word(over.pop()) or not all(head[1].cells[1:]):
        return sheet
    skipped = {head[0].line, *([] if any(head[2].cells[1:]) else [head[2].line])}
    options.note(f"{sheet.place(head[0].line)}: skipped as a pivot table's heading")

    def rows() -> Iterator[Row]:
        for row in sheet.rows():
            if row.line not in skipped:
                yield Row(row.line, ["", *row.cells[1:]]) if row.line == head[1].line else row

    return Sheet(sheet.name, rows, delimiter=sheet.delimiter)


def with_corner(frame: Frame) -> Frame:
    """R writes no name for its column of row names."""
    (line, cells), *rest = frame.head
    short = len(cells) == frame.width - 1
    return dataclasses.replace(frame, head=[Row(line, ["", *cells]), *rest]) if short else frame


def names_a_pair(names: list[str], body: list[list[str]]) -> bool:
    """Whether a header names two columns as ids, wherever they stand."""
    ids = [k for k, name in enumerate(names) if names_an_id(name)]
    if len(names) > WIDEST_PAIRS:
        wanted = any(map(names_a_row, names)) and any(map(names_an_item, names))
        ids = ids if wanted and 2 * len(ids) < len(names) else []
    ids = [k for k in ids if names[k].lower() != "id" or len(ids) == 2]
    ids = [k for k in ids if share(is_binary, [c for cells in body for c in cells[k : k + 1]]) < 1]
    return len(ids) > 1


def is_pairs(frame: Frame, options: Options) -> bool:
    if options.layout is not None:
        return options.layout == "pairs"
    if options.row_column is not None or options.item_column is not None:
        return True
    first = frame.head[0].cells
    if len(first) == frame.width and names_a_pair(first, [row.cells for row in frame.head[1:]]):
        return True
    body = [row.cells for row in frame.head[1:] if len(row.cells) == frame.width] or [first]
    wordy = [share(is_word, column) > 0.9 for column in zip(*body, strict=True)]
    if len(body) > 2 and len(first) == frame.width and sum(wordy) > 1:
        return True  # a matrix has one column of labels at most
    if frame.width < 2 or len(first) < frame.width or not first[0]:
        return False
    if not is_word(first[1]) and body != [first]:
        body = [first, *body]
    left, right = ([cells[k] for cells in body] for k in (0, 1))
    if share(is_word, right) > 0.5 or all(map(names_an_id, first[:2])):
        return True
    values = [cell for cells in body for cell in cells[1:]]
    whole = all(
        float(number(cell) or 0).is_integer() for cell in right if cell and not is_word(cell)
    )
    repeats = len(set(left)) < len(left)
    distinct = len(set(zip(left, right, strict=True))) >= 0.9 * len(left)
    if share(is_binary, right) >= 0.8 or not whole or "" in right or frame.width > WIDEST_PAIRS:
        return False
    if (repeats and distinct) or (frame.width == 2 and share(is_binary, values) < 0.5):
        return True
    if len(set(right)) > 20 and frame.width <= 4:
        return True
    if share(is_binary, values) >= 0.9 or (repeats and not distinct and share(is_word, left) == 0):
        return False
    if frame.width > 4 and not repeats:
        return False
    raise TableError(
        f"{frame.sheet.name}: this may be a matrix or a list of pairs; pass --layout matrix or "
        "--layout pairs (or --layout lists, if each line lists a row's items)"
    )
