"""Guess from a function's jaxpr whether its curvature has a bound. Only speed may depend on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iadmmn_jax._util._trees import Tree, leaves, shapes_of

from ._interpreter import interpret

_POLES_AT_ZERO = {"log", "log1p", "sqrt", "rsqrt", "pow", "lgamma"}
_NONNEGATIVE = {"abs", "square", "exp", "sqrt", "logistic"}
_KEEP_SIGN = {"add", "convert_element_type", "broadcast_in_dim"}


class _Known(NamedTuple):
    varies: bool
    sign: int  # 0 where it may be either


def _sign(name: str, power: Any, signs: list[int]) -> int:
    if name in _NONNEGATIVE or power == 2:
        return 1
    if name in ("neg", "mul", "div"):
        return int(np.prod(signs)) * (-1 if name == "neg" else 1)
    return signs[0] if name in _KEEP_SIGN and len(set(signs)) == 1 else 0


class Growth(NamedTuple):
    operation: str | None  # the first whose curvature grows without limit
    pole: bool  # one does so at a finite input


def growth_of(function: Callable[[Tree], Array], like: Tree) -> Growth:
    """exp(y) and log(y) are such operations, but not those in log(1 + exp(-|y|))."""
    found = []

    def rule(equation: Any, operands: list[_Known]) -> list[_Known]:
        name, power = equation.primitive.name, equation.params.get("y")
        if operands and (last := operands[-1 if name == "div" else 0]).varies:
            pole = name in _POLES_AT_ZERO or name == "div" or (power or 0) < 0
            grows = name in ("exp", "expm1") and last.sign >= 0
            if (pole := pole and last.sign <= 0) or grows or (power or 0) > 2:
                found.append(Growth(name, pole))
        sign = _sign(name, power, [known.sign for known in operands])
        return [_Known(any(known.varies for known in operands), sign)] * len(equation.outvars)

    def of_constant(value: Any) -> _Known:
        literal = not isinstance(value, Array) and np.ndim(value) == 0 and np.isreal(value)
        return _Known(False, int(value > 0) - int(value < 0) if literal else 0)

    jaxpr = jax.make_jaxpr(function)(shapes_of(like))
    interpret(jaxpr, [_Known(True, 0)] * len(leaves(like)), rule, of_constant)
    return Growth(found[0].operation if found else None, any(own.pole for own in found))
