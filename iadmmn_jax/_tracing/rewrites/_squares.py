"""Take the root out of a squared modulus or norm in a user's program.

abs(z)**2 of a complex z, and norm(r)**2, are smooth. But autodiff goes through the root, and so
gives NaN at 0, which is where an exact fit ends.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from iadmmn_jax._tracing import _jaxprs

Square = tuple[Callable[..., Array], list[Any]]  # a function, and the variables that it takes


def without_roots(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The same values and derivatives, to rounding, wherever those are finite."""
    makers = _jaxprs.makers(jaxpr)

    def rewritten(equation: Any) -> Any:
        if equation.primitive.name == "jit":
            return _jaxprs.with_called(equation, without_roots)
        power = _even_power(equation)
        square = power and _square_of(equation.invars[0], makers)
        if not square:
            return equation
        function, operands = square
        whole = jax.jit(function if power == 2 else lambda *v: function(*v) ** (power // 2))
        call: Any = jax.make_jaxpr(whole)(*(atom.aval for atom in operands)).eqns[-1]
        if call.outvars[0].aval.dtype != equation.outvars[0].aval.dtype:
            return equation
        return equation.replace(primitive=call.primitive, params=call.params, invars=operands)

    return _jaxprs.with_each(jaxpr, rewritten)


def _squared_modulus(z: Array) -> Array:
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def _inside(v: Array) -> Array:
    """The root's domain stays."""
    return jnp.where(v < 0, jnp.nan, v)


def _is_a_square(atom: Any, makers: dict[Any, Any]) -> bool:
    """Or a sum of squares, as far as the usual spellings of a norm show."""
    maker = None if isinstance(atom, core.Literal) else makers.get(atom)
    if maker is None:
        return False
    name, operands = maker.primitive.name, maker.invars
    if name in ("reduce_sum", "add", "real", "broadcast_in_dim"):
        return all(_is_a_square(operand, makers) for operand in operands)
    conjugates = (makers.get(v) for v in _jaxprs.variables(operands[1:]) if name == "mul")
    if any(e and e.primitive.name == "conj" and e.invars[0] is operands[0] for e in conjugates):
        return True
    real = jnp.issubdtype(atom.aval.dtype, jnp.floating)
    inner = name == "dot_general" and operands[0] is operands[1] and operands[0].aval.ndim == 1
    return real and (inner or _even_power(maker) > 0)


def _even_power(equation: Any) -> int:
    """That to which the equation raises its first operand; or else 0."""
    name, operands, power = equation.primitive.name, equation.invars, 0
    if name == "square" or (name == "mul" and operands[0] is operands[1]):
        power = 2
    elif name == "integer_pow":
        power = equation.params["y"]
    elif name == "pow" and isinstance(operands[1], core.Literal) and np.ndim(operands[1].val) == 0:
        power = 0 if np.iscomplexobj(operands[1].val) else operands[1].val
    return int(power) if power > 0 and power % 2 == 0 else 0


def _square_of(atom: Any, makers: dict[Any, Any]) -> Square | None:
    """How to square `atom` without its root; None if it is no root."""
    maker = None if isinstance(atom, core.Literal) else makers.get(atom)
    if maker is None:
        return None
    name, operands = maker.primitive.name, list(maker.invars)
    if name == "sqrt":
        whole = jnp.issubdtype(atom.aval.dtype, jnp.complexfloating)
        return jnp.positive if whole or _is_a_square(operands[0], makers) else _inside, operands
    if name == "abs":
        return _squared_modulus, operands
    if name != "jit":
        return None
    called, constants = _jaxprs.opened(maker.params["jaxpr"])
    inner = _square_of(called.outvars[maker.outvars.index(atom)], _jaxprs.makers(called))
    if inner is None or constants or called.effects or _jaxprs.has_state(called):
        return None
    function, results = inner
    head = _jaxprs.rewired(called, called.invars, results, _jaxprs.needed(called.eqns, results))
    return (lambda *inputs: function(*_jaxprs.evaluate(head, *inputs))), operands
