"""Tables whose cells have types: Parquet, JSON Lines and data frames."""

import io
import json
import re
from typing import Any

import numpy as np
import pandas as pd

from ._arrays import from_array
from ._cells import is_binary, is_word, share
from ._frame import WIDEST_PAIRS, names_a_pair
from ._names import names_a_row, names_an_item
from ._sheet import SAMPLE_ROWS, lines_of
from ._source import Source
from ._table import Interactions, Options, TableError
from .pairs._columns import of_frame
from .pairs._pairs import read_pairs

_LINES_AT_ONCE = 20_000
_BYTES_A_CELL = 4  # about what a number takes as text, for the size limit


def is_parquet(source: Source) -> bool:
    return source.suffix in (".parquet", ".pq") or source.read(5) == b"PAR1\x15"


def load_parquet(source: Source) -> pd.DataFrame:
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise TableError(
            f"{source.name}: Parquet needs pyarrow: pip install '.[parquet]'"
        ) from None
    try:
        with source.open() as file:
            facts = (reader := parquet.ParquetFile(file)).metadata
            source.check_size(_BYTES_A_CELL * facts.num_rows * facts.num_columns)
            source.check_size(
                sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
            )
            # As dictionaries, long texts that repeat stay as small as they are in the file.
            texts = (pa.string(), pa.large_string())
            names = [field.name for field in reader.schema_arrow if field.type in texts]
            return parquet.ParquetFile(file, read_dictionary=names).read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise TableError(f"{source.name}: not a readable Parquet file: {error}") from None


def is_json(text: str) -> bool:
    return (
        re.match(r"\s*(\[\s*)?\{\s*[\"']|\s*\[\s*(\[|\"|-?\d[\d.]*\s*,.*\]\s*$)", text, re.M)
        is not None
    )


def _json_fault(name: str, text: str, error: Exception) -> TableError:
    for number, line in enumerate(lines_of(text), 1):
        try:
            json.loads(line if line.strip() else "0")
        except json.JSONDecodeError as fault:
            return TableError(f"{name}, line {number}: not one record of JSON: {fault.msg}")
    return TableError(f"{name}: not JSON Lines, or a JSON array of records: {error}")


def load_json(name: str, text: str) -> pd.DataFrame:
    """A record's keys have no order, so one that names a row goes before one for an item."""
    frame = _parse_json(name, text)
    names = list(frame.columns)
    rows, items = (
        [k for k, v in enumerate(names) if test(str(v))] for test in (names_a_row, names_an_item)
    )
    if rows and items and items[0] < rows[0]:
        names.insert(items[0], names.pop(rows[0]))
    return frame[names]


def _parse_json(name: str, text: str) -> pd.DataFrame:
    exact: Any = {"dtype": False, "convert_axes": False}
    try:
        if re.match(r"\s*\[\s*[\[{]", text):
            return pd.read_json(io.StringIO(text), precise_float=True, **exact)
        stream = io.BytesIO(text.encode())
        parts = pd.read_json(
            stream, lines=True, chunksize=_LINES_AT_ONCE, precise_float=True, **exact
        )
        return pd.concat(parts, ignore_index=True)
    except (ValueError, TypeError, AttributeError) as error:
        raise _json_fault(name, text, error) from None


def holds_pairs(frame: pd.DataFrame, options: Options) -> bool:
    if options.layout is not None or options.row_column or options.item_column:
        return options.layout in (None, "pairs")
    kinds = [dtype.kind for dtype in frame.dtypes]
    if (
        len(kinds) < 2
        or frame.empty
        or (len(kinds) > 4 * WIDEST_PAIRS and set(kinds[1:]) <= set("biuf"))
    ):
        return False
    table = of_frame("", frame, SAMPLE_ROWS, from_file=False)
    if names_a_pair(table.names, [list(cells) for cells in zip(*table.samples, strict=True)]):
        return True
    if any(share(is_word, cells) > 0.5 for cells in table.samples[1:]):
        return True
    binary = share(is_binary, table.samples[1]) == 1
    labels = share(is_word, table.samples[0]) > 0.5 and frame.iloc[:, 0].duplicated().any()
    return not binary and bool(labels)


def labels_of(name: str, index: pd.Index) -> list[Any]:
    if index.has_duplicates:
        raise TableError(f"{name}: the label {index[index.duplicated()][0]!r} is repeated")
    return index.tolist()


def values_of(name: str, frame: pd.DataFrame) -> np.ndarray:
    try:
        return frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TableError(f"{name} must hold numbers: {error}") from None


def with_labels_as_index(frame: pd.DataFrame) -> pd.DataFrame:
    labelled = isinstance(frame.index, pd.RangeIndex) and frame.dtypes.iloc[0].kind not in "biuf"
    return frame.set_index(frame.columns[0]) if labelled else frame


def read_frame(name: str, frame: pd.DataFrame, options: Options, from_file: bool) -> Interactions:
    if frame.empty:
        raise TableError(f"{name}: the table is empty")
    indexed = any(frame.index.names) and frame.shape[1] <= WIDEST_PAIRS
    flat = frame.reset_index(allow_duplicates=True) if indexed else frame
    for candidate in (frame, flat):
        if holds_pairs(candidate, options):
            return read_pairs(of_frame(name, flat, SAMPLE_ROWS, from_file), options)
    if options.layout not in (None, "matrix"):
        raise TableError(f"{name}: --layout {options.layout} is for text files")
    frame = with_labels_as_index(frame)
    labels = {"row_labels": labels_of(name, frame.index)}
    labels["column_labels"] = labels_of(name, frame.columns)
    values = values_of(name, frame)
    narrow = frame.shape[1] <= WIDEST_PAIRS and isinstance(frame.index, pd.RangeIndex)
    if options.layout is None and narrow and (values > 1).any():
        raise TableError(
            f"{name}: this may be a matrix or a list of pairs; pass --layout matrix or "
            "--layout pairs"
        )
    return from_array(name, values, options, **labels)
