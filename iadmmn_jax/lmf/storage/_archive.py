"""Versioned files of arrays and JSON, with no pickle, written atomically."""

import contextlib
import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

Arrays = dict[str, np.ndarray]
Target = str | Path | IO[bytes]


def name_of(target: Target) -> Any:
    return (
        target if isinstance(target, str | os.PathLike) else getattr(target, "name", "the stream")
    )


def _as_stream(target: Any, verb: str) -> IO[bytes] | None:
    if isinstance(target, str | os.PathLike):
        return None
    if isinstance(target, io.TextIOBase) or not hasattr(target, verb):
        raise TypeError(f"a path or a file opened in binary mode is needed, got {target!r}")
    return target


def _scratch_for(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")


def _unwritable(path: Path, error: OSError) -> OSError:
    return type(error)(f"{path}: cannot be written: {error.strerror or error}")


def check_writable(name: str | Path) -> None:
    path = Path(name)
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise PermissionError(f"{path}: cannot be written: it is read-only, or not a file")
    scratch = _scratch_for(path.resolve())
    try:
        scratch.touch()
        scratch.unlink()
    except OSError as error:
        raise _unwritable(path, error) from None


@contextlib.contextmanager
def replacing(name: str | Path) -> Iterator[IO[bytes]]:
    """Whatever happens, the file holds either what it held or all that was written."""
    check_writable(name)
    path = Path(name).resolve()
    scratch = _scratch_for(path)
    try:
        with scratch.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            scratch.chmod(path.stat().st_mode)
        os.replace(scratch, path)
    except OSError as error:
        raise _unwritable(Path(name), error) from None
    finally:
        scratch.unlink(missing_ok=True)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def write(path: Any, kind: str, version: int, facts: dict[str, Any], arrays: Arrays) -> None:
    text = json.dumps({"format": kind, "version": version, **facts}, default=_plain)
    arrays = {"meta": np.frombuffer(text.encode(), np.uint8), **arrays}
    if (stream := _as_stream(path, "write")) is not None:
        np.savez(whole := io.BytesIO(), allow_pickle=False, **arrays)  # the stream may not seek
        stream.write(whole.getvalue())
        return
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read(
    path: Any, kind: str, version: int, content: bytes | None = None
) -> tuple[dict[str, Any], Arrays]:
    if (stream := _as_stream(path, "read")) is not None:
        path, content = name_of(path), stream.read()
    if content is None:
        if not Path(path).is_file():
            raise FileNotFoundError(f"{path}: no such file")
        content = Path(path).read_bytes()
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        facts = json.loads(arrays.pop("meta").tobytes())
        found = facts["format"], int(facts["version"])
    except (
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        OSError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ):
        raise ValueError(f"{path}: truncated, damaged, or not an {kind} file") from None
    if found[0] != kind:
        raise ValueError(f"{path}: this is an {found[0]} file, not an {kind} file")
    if found[1] > version:
        raise ValueError(
            f"{path}: written in format version {found[1]}, newer than the {version} that this "
            "release reads; upgrade iadmmn-jax"
        )
    return facts, arrays
