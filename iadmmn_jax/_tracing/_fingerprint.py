"""A value that two jaxprs share only if they compute the same thing, derivatives included."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend import core

# A custom_jvp rule usually calls its own function, so rules nest without end. Rule k gives the k-th
# derivative. A solve takes two, and each derivative of a solve one more.
_RULE_DEPTH = 5


def fingerprint(jaxpr: core.Jaxpr) -> Hashable | None:
    """None where sameness cannot be proved."""
    try:
        key = _describe(jaxpr, _RULE_DEPTH)
        hash(key)
    except Exception:  # a traced constant, an unhashable parameter, or a user's rule that fails
        return None
    return key


def same_call(one: Any, other: Any) -> bool:
    """Whether two equations provably apply the same function, with the same derivatives."""
    try:
        keys = [(e.primitive, _parameters(e, _RULE_DEPTH)) for e in (one, other)]
        return keys[0] == keys[1]
    except Exception:  # as in `fingerprint`
        return False


def _describe(item: Any, depth: int) -> Hashable:
    """An object that is not understood stands for itself, so only its own equality can match it."""
    if isinstance(item, core.ClosedJaxpr):
        return _describe(item.jaxpr, depth), tuple(map(_contents, item.consts))
    if isinstance(item, tuple | list):
        return tuple(_describe(part, depth) for part in item)
    if not isinstance(item, core.Jaxpr):
        return id(type(item)), item  # 1 and True are equal, but are not the same parameter
    numbers: dict[Any, int] = {}

    def names(atoms: Any) -> Hashable:
        return tuple(
            (a.aval, _contents(a.val))
            if isinstance(a, core.Literal)
            else (a.aval, numbers.setdefault(a, len(numbers)))
            for a in atoms
        )

    inputs = names(item.constvars), names(item.invars)
    body = tuple(
        (e.primitive, names(e.invars), names(e.outvars), _parameters(e, depth)) for e in item.eqns
    )
    return inputs, body, names(item.outvars)


def _parameters(equation: Any, depth: int) -> Hashable:
    return tuple(
        (name, _rule(equation, depth) if name == "jvp_jaxpr_fun" else _describe(value, depth))
        for name, value in equation.params.items()
    )


def _rule(equation: Any, depth: int) -> Hashable:
    """A custom_jvp rule is traced lazily, and keeps what it closes over to itself. Trace it now."""
    if depth == 0:
        return None
    arguments = len(equation.invars) - equation.params["num_consts"]
    jaxpr, constants, zeros = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * arguments)
    return _describe(jaxpr, depth - 1), tuple(map(_contents, constants)), tuple(zeros)


def _contents(array: Any) -> bytes:
    return np.asarray(array).tobytes()
