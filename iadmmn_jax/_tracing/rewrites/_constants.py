"""Leave out the constants that a user's program adds to its result."""

from collections import Counter
from typing import Any

import numpy as np
from jax.extend import core

from iadmmn_jax._tracing import _jaxprs
from iadmmn_jax._tracing._jaxprs import variables
from iadmmn_jax._tracing.analyses._interpreter import REARRANGING, SUMS

_SCALING = {"mul", "div", "dot_general"}  # linear in one operand, if the other is constant


def without_constants(jaxpr: core.Jaxpr, unknowns: list[Any]) -> core.Jaxpr:
    """A program whose result differs by a constant; `jaxpr` itself if it adds none.

    The search goes back from the result through linear operations. A value that is used twice ends
    it, as the other use may need the constant. `unknowns` are the inputs that vary.
    """
    if _jaxprs.has_state(jaxpr):
        return jaxpr
    varying, uses = set(unknowns), Counter(variables(jaxpr.outvars))
    for equation in jaxpr.eqns:
        uses.update(operands := variables(equation.invars))
        varying.update(equation.outvars if varying.intersection(operands) else ())
    linear, changed = set(variables(jaxpr.outvars)), {}
    for equation in reversed(jaxpr.eqns):
        moving = [v for v in variables(equation.invars) if v in varying]
        followed = [v in linear and uses[v] == 1 for v in equation.outvars]
        if moving and followed and all(followed):
            changed[id(equation)] = _stripped(equation, moving)
            linear.update(moving if is_linear(equation, moving) else ())
    return _jaxprs.with_each(jaxpr, lambda equation: changed.get(id(equation), equation))


def is_linear(equation: Any, moving: list[Any]) -> bool:
    name = equation.primitive.name
    if name in _SCALING:
        return len(moving) == 1 and (name != "div" or moving[0] is equation.invars[0])
    return name in SUMS or name in REARRANGING


def _stripped(equation: Any, moving: list[Any]) -> Any:
    name, result = equation.primitive.name, equation.outvars[0].aval
    moves = [any(atom is v for v in moving) for atom in equation.invars]
    if name == "jit":

        def inside(called: core.Jaxpr) -> core.Jaxpr:
            pairs = zip(called.invars[-len(moves) :], moves, strict=True)
            return without_constants(called, [v for v, moved in pairs if moved])

        return _jaxprs.with_called(equation, inside)
    if name not in ("add", "sub") or all(moves) or moving[0].aval.shape != result.shape:
        return equation
    zero = core.Literal(np.zeros((), result.dtype), result.update(shape=()))
    return equation.replace(invars=[moving[0] if moved else zero for moved in moves])
