"""A value that two jaxprs share only if they compute the same thing, derivatives included."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._fallbacks import note_fallback

from ._jaxprs import inputs, is_jaxpr, opened

# A custom_jvp rule usually calls its own function, so rules nest without end. Rule k gives the k-th
# derivative. A solve takes two, and each derivative of a solve one more.
_RULE_DEPTH = 5
# How a user's rule refuses a derivative. A solve may never ask for one so high.
_REFUSALS = (NotImplementedError, RuntimeError, AssertionError, TypeError, ValueError)


class _NoProofError(Exception):
    """Part of a program cannot be compared."""


def fingerprint(jaxpr: core.Jaxpr) -> Hashable | None:
    """None, with a line in the log, where sameness cannot be proved."""
    try:
        return _describe(jaxpr, _RULE_DEPTH)
    except _NoProofError as reason:
        note_fallback(f"this function shares no compiled program with others, as {reason}")
        return None


def same_call(one: Any, other: Any) -> bool:
    """Whether two equations provably apply the same function, with the same derivatives."""
    try:
        keys = [(e.primitive, _parameters(e, _RULE_DEPTH)) for e in (one, other)]
    except _NoProofError:
        return False
    return keys[0] == keys[1]


def _describe(item: Any, depth: int) -> Hashable:
    """An object that is not understood stands for itself, so only its own equality can match it."""
    if is_jaxpr(item):
        return _program(*opened(item), depth)
    if isinstance(item, tuple | list):
        return tuple(_describe(part, depth) for part in item)
    try:
        hash(item)
    except TypeError:
        raise _NoProofError(f"a {type(item).__name__} in it cannot be hashed") from None
    return id(type(item)), item  # 1 and True are equal, but are not the same parameter


def _program(jaxpr: core.Jaxpr, constants: list[Any], depth: int) -> Hashable:
    numbers: dict[Any, int] = {}

    def names(atoms: Any) -> Hashable:
        return tuple(
            (a.aval, _contents(a.val))
            if isinstance(a, core.Literal)
            else (a.aval, numbers.setdefault(a, len(numbers)))
            for a in atoms
        )

    head = names(inputs(jaxpr)), tuple(map(_contents, constants))
    body = tuple(
        (e.primitive, names(e.invars), names(e.outvars), _parameters(e, depth)) for e in jaxpr.eqns
    )
    return head, body, names(jaxpr.outvars)


def _parameters(equation: Any, depth: int) -> Hashable:
    return tuple(
        (name, _rule(equation, depth) if name == "jvp_jaxpr_fun" else _describe(value, depth))
        for name, value in equation.params.items()
    )


def _rule(equation: Any, depth: int) -> Hashable:
    """A custom_jvp rule is traced lazily, and keeps what it closes over to itself. Trace it now."""
    if depth == 0:
        return None
    trace = getattr(equation.params["jvp_jaxpr_fun"], "call_wrapped", None)
    if trace is None or "num_consts" not in equation.params:
        raise _NoProofError("this JAX does not show its custom_jvp rules")
    no_zeros = [False] * (len(equation.invars) - equation.params["num_consts"])
    try:
        jaxpr, constants, zeros = trace(*no_zeros)
    except _REFUSALS as error:
        raise _NoProofError(f"a custom_jvp rule in it raises {error!r}") from error
    return _describe(jaxpr, depth - 1), tuple(map(_contents, constants)), tuple(zeros)


def _contents(array: Any) -> bytes:
    if is_traced(array):
        raise _NoProofError("a rule or a jitted function in it closes over a traced value")
    if isinstance(array, jax.Array):
        if not array.is_fully_addressable:
            raise _NoProofError("it holds an array that spans processes")
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
    return np.asarray(array).tobytes()
