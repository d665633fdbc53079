"""The one judgement of a frame: whether it holds pairs or a matrix, and where its labels are."""

import re

from ._cells import is_binary, is_word, number, shape_of, share
from ._frame import HEADER, WIDEST_PAIRS, Frame
from ._names import names_a_row, names_an_id, names_an_item
from ._table import Options, TableError

_FEW_ROWS = 10


def names_a_pair(names: list[str], body: list[list[str]]) -> bool:
    """Whether a header names two columns as ids, wherever they stand."""
    ids = [k for k, name in enumerate(names) if names_an_id(name)]
    if len(names) > WIDEST_PAIRS:
        wanted = any(map(names_a_row, names)) and any(map(names_an_item, names))
        ids = ids if wanted and 2 * len(ids) < len(names) else []
    ids = [k for k in ids if names[k].lower() != "id" or len(ids) == 2]
    ids = [k for k in ids if share(is_binary, [cells[k] for cells in body]) < 1]
    return len(ids) > 1


def two_readings(frame: Frame, reason: str) -> TableError:
    first, width = frame.head[0], frame.width
    named = frame.header is not False and all(map(is_word, first[:2]))
    one, other = (repr(first[k]) if named else f"column {frame.numbers[k] + 1}" for k in (0, 1))
    cells = frame.head[min(named, len(frame.head) - 1)]
    return TableError(
        f"{frame.name}: {reason}. As a matrix, each line is a row of up to {width} values; as "
        f"pairs, it is one entry, such as {one} = {cells[0][:20]!r} with {other} = "
        f"{cells[1][:20]!r}. Pass --layout matrix or --layout pairs"
    )


def is_pairs(frame: Frame, options: Options) -> bool:
    if options.layout is not None:
        return options.layout == "pairs"
    if options.row_column is not None or options.item_column is not None:
        return True
    first, body = frame.head[0], frame.head[1:] or frame.head
    if frame.width < 2:
        return False
    if names_a_pair(first, frame.head[1:]):
        return True
    wordy = [share(is_word, column) > 0.9 for column in zip(*body, strict=True)]
    if frame.indexed:  # its rows have labels already, so words beside them are a pair's
        return any(wordy[frame.levels :]) or frame.levels == frame.width - 1 == 2
    if len(body) > 2 and sum(wordy) > 1:
        return True  # a matrix seldom has two columns of labels
    if not first[0]:
        return False
    if not (is_word(first[1]) or frame.header) and body != [first]:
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
    raise two_readings(
        frame, "this may be a matrix, pairs, or with --layout lists each row's items"
    )


def pairs_have_header(frame: Frame, options: Options) -> bool:
    if frame.header is not None:
        return frame.header
    first, body = frame.head[0], frame.head[1:]
    others = [cells for cells in body if cells != first]
    if len(others) >= _FEW_ROWS or all(map(names_an_id, first[:2])):
        body = others  # joined files repeat their header
    asked = {
        options.row_column,
        options.item_column,
        options.value_column,
        *(options.drop_columns or ()),
    } & set(first)
    if any(map(is_word, filter(None, asked))):
        return True
    if names_a_pair(first, body) and not all(map(names_an_id, first[:2])):
        return True
    columns = [[cells[k] for cells in body] for k in range(len(first))]
    paired = list(zip(first, columns, strict=True))
    if any(
        number(c) is None and column and share(is_word, column) < 0.5 for c, column in paired[2:]
    ):
        return True
    if len(first) > 2 and first[2].lower() in ("y", "n"):  # a name, or yes and no
        if columns[2] and not any(map(str.isalpha, columns[2])):
            return True
    elif len(first) > 2 and first[2] and not is_word(first[2]):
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
        f"{frame.name}, {frame.line(HEADER, False)}: {first[0]!r} and {first[1]!r} may be column "
        "names or a pair; pass --header or --no-header"
    )


def _look_like_labels(cells: list[str], body_is_binary: bool) -> bool:
    if share(is_word, cells) >= 0.5 and (len(cells) != 2 or not any(map(is_binary, cells))):
        return True
    # Numbers as labels differ from each other, and from values that are all 0 or 1.
    numbered = len(set(cells)) > max(2, 0.9 * len(cells)) and share(is_binary, cells) < 0.7
    return numbered and body_is_binary


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 2 and any(cells == [str(k + s) for k in range(len(cells))] for s in (0, 1))


def matrix_margins(frame: Frame, options: Options) -> tuple[bool, bool]:
    """Whether the first row, and the first column, hold labels."""
    first, rest = frame.head[0], frame.head[1:]
    binary = share(is_binary, [cell for cells in rest[:20] for cell in cells[1:]]) >= 0.9
    column = [cells[0] for cells in rest]
    across = _look_like_labels(first[1:] or first, binary)
    down = _look_like_labels(column or first[:1], binary) and frame.width > 1
    cornered = not first[0] or is_word(first[0])
    distinct = len(set(first[1:])) == len(first) - 1, len(set(column)) == len(column)
    if cornered and all(distinct) and bool(rest) and (not binary or across or down):
        # An empty corner has labels on both sides. So has a named one, unless it is itself a label.
        empty = not first[0]
        across |= empty or _counts_up(first[1:]) or not down
        down |= empty or _counts_up(column) or (across and not any(map(is_word, first[1:])))
    doubtful = not binary and (
        ("--header", frame.header, across or not _counts_up(first[down:])),
        ("--row-labels", options.row_labels, down or not _counts_up([first[0], *column][across:])),
    )
    for flag, given, clear in doubtful or ():
        if given is None and not clear:
            raise TableError(
                f"{frame.name}, {frame.line(HEADER, False)}: 1, 2, 3, ... may be labels or values; "
                f"pass {flag} or --no-{flag[2:]}"
            )
    return (
        across if frame.header is None else frame.header,
        down if options.row_labels is None else options.row_labels,
    )
