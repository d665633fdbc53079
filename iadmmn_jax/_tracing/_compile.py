"""`jax.jit` with the compiler options that suit the loop. No global setting is changed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from iadmmn_jax._util._checks import is_traced

# On a CPU, XLA gives matrix products to YNNPACK, whose hand-over between threads costs more than
# a small product does. A step is a chain of such products, and is a third faster with Eigen's.
# The second option lets XLA write the smallest products inline. Large ones still use every core.
_CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_REDUCE",
    "xla_cpu_multi_thread_eigen": False,
}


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


@functools.cache
def compiler_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):  # this XLA does not know the option
        return None
    return _CPU_OPTIONS


def tuned_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """JAX takes compiler options only on the outermost `jit`, so a nested call goes without."""
    nested = jax.jit(function, **settings)
    outermost = functools.cache(
        lambda: jax.jit(function, compiler_options=compiler_options(), **settings)
    )

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (nested if inside_trace() or is_traced(arguments) else outermost())(*arguments)

    call.lower = lambda *arguments: outermost().lower(*arguments)  # type: ignore[attr-defined]
    return call
