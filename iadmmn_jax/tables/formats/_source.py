"""A user's file, unpacked, and held to the size limit while it unpacks."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple

from iadmmn_jax._util import _memory
from iadmmn_jax.tables._table import Options, TableError

from ._foreign import HEAD, refuse_foreign

LARGEST_TEXT = 2**30  # bytes, for a text file or a workbook
ARRAY_SUFFIXES = (".npy", ".npz", ".mtx", ".mat")
_MEMORY_PER_BYTE = 20  # a text matrix has a cell in every two bytes, and some 40 bytes a cell
_MEMORY_PER_ARRAY_BYTE = 2
_CHUNK = 2**20
_MOST_LAYERS = 3
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}
_STREAMS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_DAMAGE = OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError
_DAMAGE_IN_ARCHIVES = *_DAMAGE, zipfile.BadZipFile, tarfile.TarError


class Source(NamedTuple):
    name: str  # as the user gave it
    inner_name: str  # of the file within any packing
    content: Path | bytes

    @property
    def suffix(self) -> str:
        return Path(self.inner_name).suffix.lower()

    @property
    def size(self) -> int:
        return len(self.content) if isinstance(self.content, bytes) else self.content.stat().st_size

    def open(self) -> IO[bytes]:
        content = self.content
        return io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")

    def read(self, count: int = -1) -> bytes:
        with self.open() as file:
            return file.read(count)

    def check_size(self, unpacked: int) -> None:
        free = _memory.on_host()
        limit, advice = free // _MEMORY_PER_ARRAY_BYTE, ""
        if self.suffix not in ARRAY_SUFFIXES:
            limit = min(LARGEST_TEXT, free // _MEMORY_PER_BYTE)
            advice = " for a table; save it as a sparse .npz or .mtx file"
        if unpacked > limit:
            raise TableError(
                f"{self.name}: its content is over the limit of {limit / 2**30:.2f} GiB{advice}"
            )


def _drained(source: Source, stream: IO[bytes], inner_name: str) -> Source:
    result, content = source._replace(inner_name=inner_name), io.BytesIO()
    with stream:
        while chunk := stream.read(_CHUNK):
            result.check_size(content.tell() + len(chunk))
            content.write(chunk)
    return result._replace(content=content.getvalue())


def _member(source: Source, names: list[str], options: Options) -> str:
    names = [name for name in names if not Path(name).name.startswith(".")]
    chosen = [name for name in names if options.member in (name, Path(name).name)]
    if options.member is None:
        notes = ("readme", "license", "licence")
        chosen = [name for name in names if not Path(name).name.lower().startswith(notes)]
    if len(chosen) != 1:
        raise TableError(f"{source.name}: it holds the files {names}; choose one with --member")
    return chosen[0]


def _unpacked_once(source: Source, options: Options) -> Source | None:
    refuse_foreign(source.name, head := source.read(HEAD))
    with source.open() as file:
        for magic, unpack in _STREAMS.items():
            if head.startswith(magic):
                packed = source.suffix in (".gz", ".bz2", ".xz")
                name = Path(source.inner_name).stem if packed else source.inner_name
                return _drained(source, unpack(file), name)
        if head[257:263] in (b"ustar\0", b"ustar "):
            with tarfile.open(fileobj=file) as tar:
                name = _member(source, [entry.name for entry in tar if entry.isfile()], options)
                return _drained(source, tar.extractfile(name) or io.BytesIO(), name)
        if not head.startswith(b"PK\x03\x04"):
            return None
        with zipfile.ZipFile(file) as archive:
            names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
            if "[Content_Types].xml" in names or source.suffix == ".npz":  # zip files themselves
                source.check_size(sum(entry.file_size for entry in archive.infolist()))
                return None
            name = _member(source, names, options)
            return _drained(source, archive.open(name), name)


def open_source(name: str | Path, options: Options) -> Source:
    path = Path(name)
    if not path.is_file():
        raise TableError(f"{path}: {'this is not a file' if path.exists() else 'no such file'}")
    source = Source(str(path), path.name, path)
    for _ in range(_MOST_LAYERS + 1):
        if source.size == 0:
            raise TableError(f"{path}: the file is empty")
        try:
            inner = _unpacked_once(source, options)
        except PermissionError:
            raise
        except _DAMAGE_IN_ARCHIVES as error:
            raise TableError(f"{path}: it is damaged, and cannot be unpacked: {error}") from None
        if inner is None:
            if source.suffix not in ARRAY_SUFFIXES:
                source.check_size(source.size)
            return source
        source = inner
    raise TableError(f"{path}: it is packed more than {_MOST_LAYERS} times; unpack it first")
