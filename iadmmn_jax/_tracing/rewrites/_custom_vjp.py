"""Give each `custom_vjp` function in a user's program a forward rule: its reverse one, transposed.

Derivatives of any order then cost what they would without the rule, and its sparsity shows.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from iadmmn_jax._tracing import _jaxprs

Arrays = list[Any]


def with_forward_rules(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """`jaxpr` itself if it has none. A rule that cannot be transposed fails when it is used."""
    return _jaxprs.with_each(jaxpr, _rewritten)


def _rewritten(equation: Any) -> Any:
    if equation.primitive.name in ("jit", "scan"):
        return _jaxprs.with_called(equation, with_forward_rules)
    if equation.primitive.name != "custom_vjp_call":
        return equation

    two_sided = jax.custom_jvp(_with_ours(equation.params["call_jaxpr"]))
    two_sided.defjvp(functools.partial(_rule, _jaxprs.as_function(equation)), symbolic_zeros=True)
    new = jax.make_jaxpr(two_sided)(*(atom.aval for atom in equation.invars)).eqns[-1]
    return equation.replace(primitive=new.primitive, params=new.params)


def _with_ours(closed: Any) -> Callable[..., Arrays]:
    jaxpr, constants = _jaxprs.opened(closed)
    return lambda *operands: _jaxprs.evaluate(with_forward_rules(jaxpr), *constants, *operands)


def _rule(call: Callable[..., Arrays], primals: Any, tangents: Any) -> tuple[Arrays, Arrays]:
    """A reverse rule commonly calls its own function, so the result is rewritten in its turn."""
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def pushed(primals: Any, directions: Any) -> tuple[Arrays, Arrays]:
        def of_moving(*moved: Any) -> Arrays:
            changed = dict(zip(moving, moved, strict=True))
            return call(*(changed.get(k, primal) for k, primal in enumerate(primals)))

        values, pull_back = jax.vjp(of_moving, *(primals[k] for k in moving))
        return values, jax.linear_transpose(pull_back, values)(directions)[0]

    inputs = primals, tuple(tangents[k] for k in moving)
    closed = jax.make_jaxpr(pushed)(*inputs)
    results = _with_ours(closed)(*jax.tree.leaves(inputs))
    return results[: len(results) // 2], results[len(results) // 2 :]
