"""Share work among the cores of a CPU."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def with_these_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread to call: `with jax.enable_x64()` and its like hold in this one alone."""
    kind = type(jax.enable_x64)
    values = [(setting, setting.value) for setting in vars(jax).values() if type(setting) is kind]

    def call(*arguments: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for setting, value in values:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*arguments)

    return call


def in_threads(
    task: Callable[[Any], Any],
    items: Iterable[Any],
    workers: int,
    stop: threading.Event | None = None,
) -> list[Any]:
    """`map` in threads that share the caller's settings of JAX. An error or Ctrl-C sets `stop`."""
    if workers == 1:
        return list(map(task, items))
    stop = stop or threading.Event()

    @with_these_settings
    def guarded(item: Any) -> Any:
        return None if stop.is_set() else task(item)

    with ThreadPoolExecutor(workers) as pool:
        try:
            return list(pool.map(guarded, items))
        finally:
            stop.set()
