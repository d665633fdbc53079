"""Progress reports from inside the loop.

The compiled loop holds only a token, so a new callback compiles nothing.
"""

import contextlib
import functools
import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from iadmmn_jax._tracing._compile import is_staging
from iadmmn_jax._util._threads import with_these_settings
from iadmmn_jax._util._trees import Tree, flatten, leaves, shapes_of

Callback = Callable[[int, float, float], None]

_listeners: dict[int, Callable[..., Any]] = {}
_tokens = itertools.count()


class _Bar:
    def __init__(self, total: int | None, unit: str) -> None:
        self.total, self.unit = total, unit
        self.bar: Any = None

    def __call__(self, count: int, objective: float, residual: float, last: bool) -> None:
        if self.bar is None:
            self.bar = tqdm(total=self.total, unit=self.unit, file=sys.stderr)
        self.bar.set_postfix_str(f"objective {objective:.6g}, residual {residual:.1e}", False)
        self.bar.update(count - self.bar.n)
        if last:
            self.bar.close()
            self.bar = None


def _counting(listener: Callable[..., None], total: int) -> Callable[..., None]:
    """Pass on how many reports have come, from whichever thread or device."""
    numbers, lock = itertools.count(), threading.Lock()

    def count(_: int, objective: float, residual: float, last: bool) -> None:
        with lock:
            if (number := next(numbers) + 1) <= total:  # the rest are padding
                listener(number, objective, residual, number == total)

    return count


@contextlib.contextmanager
def listening(
    progress: bool | Callback, total: int | None, unit: str, counting: bool = False
) -> Iterator[Any]:
    """A token for `report`, or None where progress is off."""
    if progress is False or progress is None:
        yield None
        return
    if progress is not True and not callable(progress):
        raise TypeError(f"progress must be True, False or a function, got {progress!r}")
    listener: Any = (lambda *v: progress(*v[:3])) if callable(progress) else _Bar(total, unit)
    with registered(_counting(listener, total) if counting and total else listener) as token:
        yield token


@contextlib.contextmanager
def registered(listener: Callable[..., Any]) -> Iterator[Any]:
    """A token by which the loop finds the listener."""
    token = next(_tokens)
    _listeners[token] = with_these_settings(listener)
    try:
        yield np.int32(token)
    finally:
        # Inside `jit` the loop has yet to run, and may run many times, so the listener stays.
        if not is_staging():
            jax.effects_barrier()
            del _listeners[token]


def listener_of(token: Any) -> Callable[..., Any] | None:
    return _listeners.get(int(np.ravel(token)[0]))


def as_bytes(tree: Tree) -> Array:
    """JAX takes about 0.2 ms to hand each array to a callback, whose thread may narrow its type."""
    return jnp.concatenate([jnp.ravel(leaf).view(np.uint8) for leaf in leaves(tree)])


def from_bytes(like: Tree, content: Any) -> Tree:
    """Copies, as the array that a callback gets is only lent."""
    flat, structure = flatten(like)
    ends = np.cumsum([leaf.size * leaf.dtype.itemsize for leaf in flat])
    parts = zip(np.split(np.asarray(content), ends[:-1]), flat, strict=True)
    return structure.unflatten(part.copy().view(v.dtype).reshape(v.shape) for part, v in parts)


def _deliver(like: Tree, content: Any) -> None:
    token, count, objective, residual, last = from_bytes(like, content)
    if listener := listener_of(token):
        listener(int(count), float(objective), float(residual), bool(last))


@jax.custom_batching.custom_vmap
def _summarise(count: Array, objective: Array, residual: Array, last: Array) -> Any:
    return count, objective, residual, last


@_summarise.def_vmap
def _summarise_batch(_: int, batched: Any, *values: Array) -> Any:
    count, objective, residual, last = values
    summary = jnp.max(count), jnp.nanmin(objective), jnp.nanmax(residual), jnp.all(last)
    return _summarise(*summary), (False,) * 4


def report(token: Array, count: Array, objective: Array, residual: Array, last: Any) -> None:
    """Call the listener; under `vmap`, once for the whole batch."""
    values = jax.tree.map(jnp.asarray, (token, *_summarise(count, objective, residual, last)))
    jax.debug.callback(functools.partial(_deliver, shapes_of(values)), as_bytes(values))
