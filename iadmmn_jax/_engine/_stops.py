"""A user's own reasons to end a run: `stop`, which is traced, and `callback`, which runs in Python.

Each becomes a pytree that can be called with the blocks, the objective and the steps.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.experimental import io_callback
from jax.tree_util import Partial

from iadmmn_jax._model._packing import Packing, through, unpack
from iadmmn_jax._tracing._closure import TracedFunction, as_tree, trace_function
from iadmmn_jax._tracing._compile import is_staging
from iadmmn_jax._util._trees import (
    Blocks,
    dtype_of,
    shapes_of,
    tmap,
)

from . import _progress

Rule = Callable[[Any, Any, Any], Any]


def traced_stop(stop: Rule | None, packing: Packing | None, x: Blocks) -> TracedFunction | None:
    if stop is None:
        return None
    _require_function("stop", stop)
    scalars = jax.ShapeDtypeStruct((), dtype_of(x)), jax.ShapeDtypeStruct((), np.int32)
    function = Partial(through, (packing,), None, as_tree(stop))
    traced = trace_function("stop", function, None, shapes_of(x), *scalars, traces={})
    if getattr(traced.output, "shape", None) != ():
        raise ValueError(f"stop must return one boolean, got {tmap(np.shape, traced.output)}")
    return traced


class Callback(NamedTuple):
    token: Any  # of `_progress`, so that another function compiles nothing
    packing: Packing | None

    def __call__(self, x: Blocks, objective: Array, steps: Array) -> Array:
        return _ask_host(self, x, objective, steps)


@contextlib.contextmanager
def calling_back(callback: Rule | None, packing: Packing | None) -> Iterator[Callback | None]:
    """An exception in the callback ends the run, and is raised here.

    Inside `jit` the run comes later, so JAX raises an error of its own that quotes it.
    """
    if callback is None:
        yield None
        return
    _require_function("callback", callback)
    staged, raised = is_staging(), list[BaseException]()

    def listener(packing: Packing | None, x: Blocks, *values: Any) -> bool:
        try:
            return bool(raised or callback(unpack(packing, x), *values))
        except BaseException as error:
            if staged:
                raise
            raised.append(error)
            return True

    with _progress.registered(listener) as token:
        yield Callback(token, packing)
    if raised:
        raise raised[0]


def _require_function(name: str, rule: Any) -> None:
    if not callable(rule):
        raise TypeError(f"{name} must be a function of (x, objective, steps), got {rule!r:.80}")


def _deliver(like: Any, content: Any) -> np.bool_:
    """A run that has been left behind ends."""
    (token, packing), x, objective, steps = _progress.from_bytes(like, content)
    listener = _progress.listener_of(token)
    return np.bool_(listener is None or listener(packing, x, objective.item(), int(steps)))


@jax.custom_batching.custom_vmap
def _ask_host(*values: Any) -> Array:
    deliver, answer = functools.partial(_deliver, shapes_of(values)), jax.ShapeDtypeStruct((), bool)
    return io_callback(deliver, answer, _progress.as_bytes(values))


@_ask_host.def_vmap
def _ask_host_batch(*_: Any) -> Any:
    raise ValueError("callback runs in Python, for one run at a time; under vmap use stop")
