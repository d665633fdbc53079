"""Formats that are not read, so that a valid file is refused by its name."""

import re
from collections.abc import Sequence

from iadmmn_jax.tables._table import TableError

HEAD = 512  # bytes that tell a format
_CSV = "save it as CSV or Parquet"
_UNPACK = "unpack it first"
_EDGES = "save its edges as a list of pairs"
BIOM = "a BIOM table", "convert it with the biom command to tab-separated text"
_FORMATS = (
    (rb"\x89HDF\r\n", "an HDF5 file, as BIOM 2, h5ad and loom are", "save its matrix as .mtx"),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _CSV),
    (rb"ARROW1\0|FEA1\0", "a Feather or Arrow file", _CSV),
    (rb"ORC[\x00-\x08\x0b\x0c\x0e-\x1f]", "an ORC file", _CSV),
    (rb"Obj\x01", "an Avro file", _CSV),
    (rb"SQLite format 3\0", "an SQLite database", "export its table as CSV"),
    (rb"\x80[\x02-\x05]", "a Python pickle", _CSV),
    (rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]", "an R data file", "save it with write.csv"),
    (rb"\$FL[23]@", "an SPSS file", _CSV),
    (rb"<stata_dta>", "a Stata file", _CSV),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB", "a SAS file", _CSV),
    (rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", "an OpenDocument file", "save it as .xlsx"),
    (rb"\xd0\xcf\x11\xe0", "an old .xls workbook", "save it as .xlsx or .csv"),
    (rb"%PDF-", "a PDF document", _CSV),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb"\s*(<\?xml[^>]*>\s*)?<graphml", "a GraphML file", _EDGES),
    (rb"(?i:\s*<(!doctype html|html[\s>]|table[\s>]))", "an HTML page", _CSV),
    (rb"\s*<\?xml", "an XML file", _CSV),
    (rb"(Creator [^\n]*\n)?\s*graph\s*\[", "a GML file", _EDGES),
    (rb"(?i:(\*network[^\n]*\n)?\*vertices \d)", "a Pajek network", _EDGES),
    (rb"(?i:(\s*%[^\n]*\n)*\s*@relation )", "an ARFF file", _CSV),
    (rb"##fileformat=VCF", "a VCF file", "save its genotypes as a matrix in CSV"),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the file with git lfs pull"),
)


def foreign(name: str, format_and_remedy: Sequence[str]) -> TableError:
    return TableError("{}: this is {}, which is not read; {}".format(name, *format_and_remedy))


def refuse_foreign(name: str, head: bytes) -> None:
    for signature, *about in _FORMATS:
        if re.match(signature, head.removeprefix(b"\xef\xbb\xbf"), re.DOTALL):
            raise foreign(name, about)
