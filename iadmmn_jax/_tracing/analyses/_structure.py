"""Prove from a function's jaxpr that it is a polynomial, elementwise or constant.

Every answer is conservative: an operation that is not understood means "no structure", and the
solver takes its general path.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._trees import Tree, fill, leaves, shapes_of

from ._interpreter import ELEMENTWISE, REARRANGING, SUMS, interpret
from ._values import Value

_SMALL_MATRIX = 16  # the order of a rotation, or of one stage's dynamics


class Degree(NamedTuple):
    """Bounds on the degrees of a polynomial's terms; `high` is infinite for anything else."""

    low: float
    high: float


_CONSTANT, _UNKNOWN = Degree(0, 0), Degree(0, math.inf)


def _union(degrees: list[Degree]) -> Degree:
    return Degree(min(d.low for d in degrees), max(d.high for d in degrees))


def _degree_of(equation: Any, operands: list[Degree]) -> Degree:
    name = equation.primitive.name
    if all(d == _CONSTANT for d in operands):
        return _CONSTANT
    if not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact):
        return _UNKNOWN
    first, rest = operands[0], operands[1:]
    if name in SUMS or name in REARRANGING or name in ("fft", "real", "imag", "complex", "conj"):
        return _union(operands)
    if name == "bcoo_dot_general":  # of data, indices and a dense array
        return Degree(first.low + rest[1].low, first.high + rest[1].high)
    if name in ("mul", "dot_general", "conv_general_dilated"):
        return Degree(first.low + rest[0].low, first.high + rest[0].high)
    if name in ("square", "integer_pow") and (power := equation.params.get("y", 2)) > 0:
        return Degree(first.low * power, first.high * power)
    if name in ("div", "gather", "dynamic_slice") and all(d == _CONSTANT for d in rest):
        return Degree(first.low, first.high)
    if name == "select_n" and first == _CONSTANT:
        return _union(rest)
    return _UNKNOWN


def degree(function: Callable[[Tree], Tree], like: Tree, only: int | None = None) -> Degree:
    """The degree of `function` as a polynomial: in all leaves, or `only` in that of this number."""
    jaxpr = jax.make_jaxpr(function)(shapes_of(like))

    def rule(equation: Any, operands: list[Degree]) -> list[Degree]:
        return [_degree_of(equation, operands)] * len(equation.outvars)

    inputs = [Degree(1, 1) if only in (None, k) else _CONSTANT for k in range(len(leaves(like)))]
    return _union(interpret(jaxpr, inputs, rule, lambda _: _CONSTANT))


def has_dense_product(jaxpr: Any) -> bool:
    """Whether a product with a large dense matrix, or a Fourier transform, mixes the entries."""

    def is_dense(equation: Any) -> bool:
        if equation.primitive.name != "dot_general":
            return equation.primitive.name == "fft"
        (contracted, _), (batch, _) = equation.params["dimension_numbers"]
        left, right = (atom.aval for atom in equation.invars)
        inner, outer = (math.prod(left.shape[k] for k in axes) for axes in (contracted, batch))
        return max(inner, min(left.size, right.size) / max(inner * outer, 1)) > _SMALL_MATRIX

    return any(
        is_dense(equation) or any(map(has_dense_product, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


class _Follows(NamedTuple):
    """A value follows an input leaf entry by entry, once these moves of its entries are undone."""

    leaf: int
    moves: tuple[Any, ...] = ()

    def moved(self, move: Any, undone: Any) -> "_Follows":
        if self.moves[-1:] == (undone,):
            return _Follows(self.leaf, self.moves[:-1])
        return _Follows(self.leaf, (*self.moves, move))


_MIXED = _Follows(-1)


def _reorders(equation: Any) -> bool:
    return equation.primitive.name == "reshape" and equation.params["dimensions"] is not None


def _follows(equation: Any, operands: list[Any]) -> _Follows:
    name, params, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
    moving = [(t, v.aval.shape) for t, v in zip(operands, equation.invars, strict=True)]
    (tag, before), *others = [pair for pair in moving if isinstance(pair[0], _Follows)]
    if any(other != (tag, before) for other in others):
        return _MIXED
    if name in ELEMENTWISE and before == shape:
        return tag
    if (
        name == "dot_general"
        and not others
        and min(len(v.aval.shape) for v in equation.invars) == 0
    ):
        return tag if before == shape else _MIXED
    reshapes = name in ("reshape", "squeeze", "broadcast_in_dim", "reduce_sum")
    if reshapes and math.prod(before) == math.prod(shape) and not _reorders(equation):
        return tag if before == shape else tag.moved((before, shape), (shape, before))
    if name == "slice" and set(params["strides"] or [1]) == {1}:
        return tag.moved((name, before, tuple(params["start_indices"])), None)
    if name == "pad" and operands[0] is tag and not any(c[2] for c in params["padding_config"]):
        starts = tuple(low for low, _, _ in params["padding_config"])
        return tag.moved(_MIXED, ("slice", shape, starts))
    if name == "transpose":
        order = tuple(params["permutation"])
        return tag.moved((name, order), (name, tuple(np.argsort(order).tolist())))
    if name in ("gather", "scatter-add") and isinstance(operands[1], Value):
        # An entry that is picked several times gets the sum of their curvatures.
        place = operands[1].key, tuple(params["dimension_numbers"])
        if name == "gather":
            return tag.moved(place, None)
        if isinstance(operands[0], Value):
            return tag.moved(_MIXED, place)
    return _MIXED


def has_diagonal_hessian(
    function: Callable[[Tree], Array], like: Tree, but_for_sums: bool = False
) -> bool:
    """Whether the scalar `function` is a sum of functions of one entry each.

    `but_for_sums`, it may also depend on the sums of whole arrays.
    """
    product = jax.linearize(jax.grad(function), fill(like, 0))[1]

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        if all(isinstance(operand, Value) for operand in operands):
            return Value.results(equation, operands)
        if (
            but_for_sums
            and equation.primitive.name == "reduce_sum"
            and not equation.outvars[0].aval.shape
        ):
            return [Value((), id(equation), None)]
        return [_follows(equation, operands)] * len(equation.outvars)

    inputs = [_Follows(number) for number in range(len(leaves(like)))]
    tags = interpret(jax.make_jaxpr(product)(shapes_of(like)), inputs, rule, Value.given)
    return all(isinstance(t, Value) or t == own for own, t in zip(inputs, tags, strict=True))


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("add", "add_any"), np.add),
    **dict.fromkeys(("broadcast_in_dim", "reshape", "transpose", "squeeze", "copy"), np.positive),
    "sub": np.subtract,
    "neg": np.negative,
    "mul": np.multiply,
    "div": np.divide,
}


def constant_entry(function: Callable[[Tree], Tree], like: Tree) -> float | None:
    """The number in every entry of the result, if it follows from the program's literals alone."""

    def literal(value: Any) -> float | None:
        real = not is_traced(value) and jnp.issubdtype(jnp.result_type(value), jnp.floating)
        return float(value) if real and np.ndim(value) == 0 else None

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        name, value = equation.primitive.name, None
        if name == "integer_pow" and equation.params["y"] == 0:
            value = 1.0
        elif name == "convert_element_type":
            real = jnp.issubdtype(equation.params["new_dtype"], jnp.floating)
            value = operands[0] if real else None
        elif name in _ARITHMETIC and None not in operands:
            with np.errstate(all="ignore"):
                value = float(_ARITHMETIC[name](*operands))
        return [value] * len(equation.outvars)

    jaxpr = jax.make_jaxpr(function)(shapes_of(like))
    first, *rest = interpret(jaxpr, [None] * len(leaves(like)), rule, literal)
    return first if all(value == first for value in rest) else None


def is_uniform(function: Callable[[Tree], Tree], like: Tree) -> bool:
    """Whether each array of the result holds one number throughout, whatever the data."""

    def rule(equation: Any, operands: list[bool]) -> list[bool]:
        name = equation.primitive.name
        kept = all(operands) and (name in ELEMENTWISE or name in _ARITHMETIC)
        one = name == "integer_pow" and equation.params["y"] == 0
        return [kept or one or result.aval.size == 1 for result in equation.outvars]

    jaxpr = jax.make_jaxpr(function)(shapes_of(like))
    return all(interpret(jaxpr, [False] * len(leaves(like)), rule, lambda c: np.size(c) == 1))
