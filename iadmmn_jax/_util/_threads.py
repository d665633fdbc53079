"""Share work among the cores of a CPU."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    task: Callable[[Any], Any],
    items: Iterable[Any],
    workers: int,
    stop: threading.Event | None = None,
) -> list[Any]:
    """`map` in threads that share the caller's float width. An error or Ctrl-C sets `stop`."""
    if workers == 1:
        return list(map(task, items))
    stop = stop or threading.Event()
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def guarded(item: Any) -> Any:
        with jax.enable_x64(x64):
            return None if stop.is_set() else task(item)

    with ThreadPoolExecutor(workers) as pool:
        try:
            return list(pool.map(guarded, items))
        finally:
            stop.set()
