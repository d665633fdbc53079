"""A Parquet file as a data frame."""

import pandas as pd

from iadmmn_jax.tables._table import TableError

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
