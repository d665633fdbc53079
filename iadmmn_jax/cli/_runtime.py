"""The process-wide JAX settings that a command, unlike the library, may choose."""

import os
import sys
import time
from pathlib import Path
from typing import NoReturn

import jax

from iadmmn_jax.lmf.fitting._placement import join

_CACHE_BYTES = 2**28  # some hundreds of programs


def platforms_for(device: str) -> str:
    """JAX computes on the first. Progress reports are callbacks, which need the CPU as well."""
    return "cpu" if device == "cpu" else f"{'cuda' if device == 'gpu' else device},cpu"


def choose_device(device: str | None) -> None:
    if device is None:
        return
    previous = jax.config.jax_platforms  # type: ignore[attr-defined]
    jax.config.update("jax_platforms", platforms_for(device))
    try:
        jax.devices(device)
    except RuntimeError:
        jax.config.update("jax_platforms", previous)
        raise ValueError(
            f"--device {device}: JAX finds no such device; an NVIDIA GPU needs its driver and "
            "pip install '.[cuda13]', or '.[cuda]' for CUDA 12"
        ) from None


def _keep_compilations() -> None:
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        (folder := home / "iadmmn_jax" / "programs").mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home to write to: compile each time
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _reserve_standard_output() -> None:
    """The collectives library logs to descriptor 1, which would spoil `--json`."""
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)
    os.dup2(2, 1)


def prepare(device: str | None, distribute: str | None) -> None:
    join(distribute)
    if jax.distributed.is_initialized():
        _reserve_standard_output()
    choose_device(device)
    _keep_compilations()


def leave(code: int) -> NoReturn:
    sys.stderr.flush()
    # Process 0 hosts the coordinator, and its exit aborts the others: let them report first.
    time.sleep(2)
    os._exit(code)
