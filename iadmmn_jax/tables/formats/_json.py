"""JSON as a data frame: records, pandas' other orientations, and a mapping from rows to items."""

import io
import json
import re
from typing import Any

import pandas as pd

from iadmmn_jax.tables._names import names_a_row, names_an_id, names_an_item
from iadmmn_jax.tables._table import Options, TableError

from ._foreign import BIOM, foreign
from ._sheet import lines_of

_LINES_AT_ONCE = 20_000
_START = re.compile(r"\s*(\[\s*)?\{\s*[\"']|\s*\[\s*(\[|\"|-?\d[\d.]*\s*,.*\]\s*$)", re.M)
_COMMENTS = re.compile(r"(\s*(#|//|%)[^\n]*\n)*")
_AFTER_A_TITLE = re.compile(r"([^\n]*\n){1,10}?\{\s*\"[^\n]*\}[ \t]*(\n\{\s*\"|\s*\Z)")


def _comments(text: str) -> str:
    match = _COMMENTS.match(text)
    return match[0] if match else ""


def is_json(text: str) -> bool:
    """Lines of JSON under a title count, so that the error names that line."""
    return bool(_START.match(text, len(_comments(text))) or _AFTER_A_TITLE.match(text))


def _json_fault(name: str, text: str, error: Exception) -> TableError:
    for number, line in enumerate(lines_of(text), 1):
        try:
            json.loads(line if line.strip() else "0")
        except json.JSONDecodeError as fault:
            return TableError(f"{name}, line {number}: not one record of JSON: {fault.msg}")
    return TableError(f"{name}: not JSON Lines, or a JSON array of records: {error}")


def load_json(name: str, text: str, options: Options) -> pd.DataFrame:
    """A record's keys have no order, so one that names a row goes before one for an item."""
    if comments := _comments(text):
        options.note(f"{name}, line 1: skipped as a comment")
        text = "\n" * comments.count("\n") + text[len(comments) :]
    frame = _parse_json(name, text, options)
    names = list(frame.columns)
    rows, items = (
        [k for k, v in enumerate(names) if test(str(v))] for test in (names_a_row, names_an_item)
    )
    if rows and items and items[0] < rows[0]:
        names.insert(items[0], names.pop(rows[0]))
    return frame[names]


def _parse_json(name: str, text: str, options: Options) -> pd.DataFrame:
    exact: Any = {"dtype": False, "convert_axes": False}
    try:
        if re.match(r"\s*\[\s*[\[{]", text):
            return pd.read_json(io.StringIO(text), precise_float=True, **exact)
        whole, end = json.JSONDecoder().raw_decode(bare := text.strip())
        if (
            end == len(bare)
            and isinstance(whole, dict)
            and (frame := _of_object(name, whole, options)) is not None
        ):
            return frame
        stream = io.BytesIO(bare.encode())
        parts = pd.read_json(
            stream, lines=True, chunksize=_LINES_AT_ONCE, precise_float=True, **exact
        )
        return pd.concat(parts, ignore_index=True)
    except TableError:
        raise
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise _json_fault(name, text, error) from None


def _of_object(name: str, whole: dict[str, Any], options: Options) -> pd.DataFrame | None:
    """None for one record of JSON Lines."""
    if {"rows", "columns", "data", "matrix_type"} <= set(whole):
        raise foreign(name, BIOM)
    if {"columns", "data"} <= set(whole):
        return _with_plain_index(pd.DataFrame(whole["data"], whole.get("index"), whole["columns"]))
    if {"schema", "data"} == set(whole):
        frame, keys = pd.DataFrame(whole["data"]), whole["schema"].get("primaryKey")
        if not keys:  # pandas leaves it out where the index repeats
            return frame.drop(columns="index", errors="ignore")
        names = [None if re.fullmatch(r"index|level_\d+", str(key)) else key for key in keys]
        return _with_plain_index(frame.set_index(keys).rename_axis(names))
    if all(isinstance(value, list) for value in whole.values()):
        if _names_a_pair(whole):
            return pd.DataFrame(whole)
        pairs = [(row, item) for row, items in whole.items() for item in items]
        return pd.DataFrame(pairs, columns=["row", "item"])
    if not all(isinstance(value, dict) for value in whole.values()):
        return None
    first = next(iter(whole.values()))
    if all(value.keys() == first.keys() for value in whole.values()):
        if not (_names_a_pair(first) or _names_a_pair(whole)):
            options.note(
                f"{name}: its outer keys, such as {next(iter(whole))!r}, are taken as the columns, "
                "as in pandas' orient='columns'; if they are the rows, write it with orient='split'"
            )
        return _with_plain_index(
            pd.DataFrame.from_dict(whole, "index" if _names_a_pair(first) else "columns")
        )
    triples = [(row, *entry) for row, entries in whole.items() for entry in entries.items()]
    return pd.DataFrame(triples, columns=["row", "item", "value"])


def _names_a_pair(keys: dict[str, Any]) -> bool:
    return sum(map(names_an_id, keys)) > 1


def _with_plain_index(frame: pd.DataFrame) -> pd.DataFrame:
    """pandas writes its running index as text."""
    running = list(map(str, frame.index)) == list(map(str, range(len(frame))))
    return frame.reset_index(drop=True) if running and frame.index.name is None else frame
