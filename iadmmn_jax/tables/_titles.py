"""Find the table on a sheet: skip titles, a pivot table's heading and empty margins."""

import itertools
from collections import Counter
from collections.abc import Iterator

from ._cells import is_binary, is_word, share
from ._table import Options, TableError
from ._unlike import has_other_separator
from .formats._sheet import SAMPLE_ROWS, Row, Sheet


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


def without_titles(sheet: Sheet, options: Options) -> tuple[list[Row], int]:
    """The first rows, and how many cells most of them have."""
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
    return head, common


def margins(sheet: Sheet, head: list[Row], common: int) -> tuple[int, int]:
    """The first column of the table, and the one after its last."""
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
    return left, right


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
