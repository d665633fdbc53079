"""Tables whose cells have types: Parquet and data frames."""

from typing import Any

import numpy as np
import pandas as pd

from iadmmn_jax.tables._cells import is_binary, is_word, number, share
from iadmmn_jax.tables._frame import WIDEST_PAIRS, names_a_pair
from iadmmn_jax.tables._plausible import is_unlabelled
from iadmmn_jax.tables._table import Interactions, Options, TableError
from iadmmn_jax.tables.pairs._columns import of_frame
from iadmmn_jax.tables.pairs._pairs import read_pairs

from ._arrays import from_array
from ._sheet import SAMPLE_ROWS
from ._source import Source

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


def _is_numbered(index: pd.Index) -> bool:
    """Whether this may be pandas' own numbering, of which rows may have been dropped."""
    return index.name is None and index.dtype.kind == "i"


def with_labels_as_index(frame: pd.DataFrame) -> pd.DataFrame:
    labelled = _is_numbered(frame.index) and frame.dtypes.iloc[0].kind not in "biuf"
    return frame.set_index(frame.columns[0]) if labelled else frame


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Where the index may hold the pair, as after a `groupby`."""
    grouped = is_grouped(frame)
    indexed = any(frame.index.names) and frame.shape[1] <= WIDEST_PAIRS
    if grouped and not any(frame.index.names):
        frame = frame.rename_axis(["row", "item"])
    return frame.reset_index(allow_duplicates=True) if grouped or indexed else frame


def is_grouped(frame: pd.DataFrame) -> bool:
    return frame.index.nlevels == 2 and frame.shape[1] == 1


def _meeting(frame: pd.DataFrame, threshold: float | None) -> pd.DataFrame:
    """A float32 that equals the threshold in its own precision must still do so when widened."""
    dtypes = [getattr(dtype, "subtype", dtype) for dtype in frame.dtypes]  # a sparse one has that
    narrow = [k for k, dtype in enumerate(dtypes) if dtype.kind == "f" and dtype.itemsize < 8]
    if threshold is None or not narrow:
        return frame
    frame = frame.copy()
    for k in narrow:
        cells = frame.iloc[:, k].to_numpy(f"f{dtypes[k].itemsize}", na_value=np.nan)
        frame.isetitem(
            k, np.where(cells == cells.dtype.type(threshold), threshold, cells.astype(float))
        )
    return frame


def _without_text(name: str, frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    def is_text(k: int) -> bool:
        cells = [str(cell) for cell in frame.iloc[:, k].dropna()]
        return bool(cells) and all(number(cell) is None for cell in cells)

    texts = [k for k, dtype in enumerate(frame.dtypes) if dtype.kind == "O" and is_text(k)]
    if not texts or 2 * len(texts) >= frame.shape[1]:
        return frame
    for k in texts:
        cells, fate = frame.iloc[:, k], "is left out"
        if is_unlabelled(frame.index.tolist()) and cells.is_unique and cells.notna().all():
            frame, fate = frame.set_axis(pd.Index(cells)), "labels the rows"
        options.note(f"{name}: the column {frame.columns[k]!r} holds text, and {fate}")
    return frame.iloc[:, np.setdiff1d(np.arange(frame.shape[1]), texts)]


def _is_sparse(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) and dtype.kind in "biuf" and dtype.fill_value == 0


def read_frame(name: str, frame: pd.DataFrame, options: Options, from_file: bool) -> Interactions:
    if frame.empty:
        raise TableError(f"{name}: the table is empty")
    frame = _meeting(frame, options.threshold)
    flat = with_index_as_columns(frame)
    grouped = is_grouped(frame) and options.layout is None
    if grouped or holds_pairs(frame, options) or holds_pairs(flat, options):
        return read_pairs(of_frame(name, flat, SAMPLE_ROWS, from_file), options)
    if options.layout not in (None, "matrix"):
        raise TableError(f"{name}: --layout {options.layout} is for text files")
    frame = _without_text(name, with_labels_as_index(frame), options)
    labels = {"row_labels": labels_of(name, frame.index)}
    labels["column_labels"] = labels_of(name, frame.columns)
    if frame.shape[1] > WIDEST_PAIRS and all(map(_is_sparse, frame.dtypes)):
        return from_array(name, frame.sparse.to_coo(), options, **labels)
    values, numbered = values_of(name, frame), _is_numbered(frame.index) and 0 in frame.index
    if (
        options.layout is None
        and numbered
        and frame.shape[1] <= WIDEST_PAIRS
        and (values > 1).any()
    ):
        raise TableError(
            f"{name}: this may be a matrix or a list of pairs; pass --layout matrix or "
            "--layout pairs"
        )
    return from_array(name, values, options, **labels)
