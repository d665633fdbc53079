"""`jax.jit` with the compiler options that suit the loop. No global setting is changed."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core

from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._fallbacks import note_fallback
from iadmmn_jax._util._hardware import on_cpu

# On a CPU, XLA gives matrix products to YNNPACK, whose hand-over between threads costs more than
# a product of middle size does. A step is a chain of such products, so they go to Eigen,
# which saves up to a fifth of a factorization's time.
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_REDUCE"}
# One thread saves a third on small arrays.
# It also writes small products inline; from order 20, each then takes 0.1 s to compile.
_ONE_THREAD = {"xla_cpu_multi_thread_eigen": False}
# The older kernel emitters compile up to twice as fast, and run slower on long arrays.
# JAX 0.12 has none.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_SMALL = 1024  # entries of the largest argument


def inside_trace() -> bool:
    """Whether a transformation such as `jit` or `vmap` is tracing the caller."""
    with core.take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def is_staging() -> bool:
    """Whether the caller is being recorded to run later, as by `jit`, but not by a plain `vmap`."""
    with core.take_current_trace() as trace:
        while hasattr(trace, "parent_trace") and type(trace).__name__ != "DynamicJaxprTrace":
            trace = trace.parent_trace
        return type(trace).__name__ not in ("EvalTrace", "ShardMapTrace")


@contextlib.contextmanager
def phase(name: str) -> Iterator[None]:
    """`jax.named_scope`, as a decorator that threads and nested solves can share on JAX 0.10."""
    with jax.named_scope(name):
        yield


@functools.cache
def compiler_options(small: bool = False, one_thread: bool = False) -> dict[str, Any] | None:
    """Those of the wanted options that this XLA knows."""
    if not on_cpu():
        return None
    wanted: dict[str, Any] = dict(_CPU_OPTIONS)
    if small:
        wanted |= _OLD_EMITTERS
    if small or one_thread:
        wanted |= _ONE_THREAD
    return _known(wanted)


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """XLA names the first option that it refuses, so the others can stay."""
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError as error:
        refused = [name for name in options if name in str(error)]
        if not refused:
            raise
        note_fallback(f"this XLA does not take the compiler option {refused[0]}")
        return _known({name: value for name, value in options.items() if name != refused[0]})
    return options


def tuned_jit(
    function: Callable[..., Any], static: int = 0, donate: str | None = None
) -> Callable[..., Any]:
    """JAX takes compiler options only on the outermost `jit`, so a nested call goes without.

    The first `static` arguments are static. `lower` takes `one_thread`, for a program that will run
    while the other cores are busy.
    """
    jit = functools.partial(jax.jit, function, static_argnums=range(static), donate_argnames=donate)
    nested = jit()

    @functools.cache
    def tuned(small: bool, one_thread: bool) -> Any:
        return jit(compiler_options=compiler_options(small, one_thread))

    def outermost(arguments: Any, one_thread: bool = False) -> Any:
        sizes = (getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments[static:]))
        return tuned(max(sizes) <= _SMALL, one_thread)

    def lower(*arguments: Any, one_thread: bool = False) -> Any:
        return outermost(arguments, one_thread).lower(*arguments)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        traced = inside_trace() or is_traced(arguments)
        return (nested if traced else outermost(arguments))(*arguments)

    call.lower = lower  # type: ignore[attr-defined]
    return call
