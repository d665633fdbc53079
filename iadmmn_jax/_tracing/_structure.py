"""Prove structure from a function's jaxpr, so that users need give no hints.

Every answer is conservative: an operation that is not understood means "no structure", and the
solver takes its general path.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._trees import LinearMap, Tree, fill, flatten, leaves, shapes_of

_CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "remat2", "checkpoint"}
_SUMS = {"add", "add_any", "sub", "neg", "copy", "copy_p", "convert_element_type"}
_ELEMENTWISE = _SUMS | {"mul", "div", "select_n"}
_REARRANGE = {
    *("reshape", "transpose", "broadcast_in_dim", "squeeze", "slice", "rev", "concatenate"),
    *("pad", "split", "reduce_sum", "cumsum", "sharding_constraint", "stack", "tile"),
}


def _walk(jaxpr: Any, inputs: list[Any], rule: Any, constant: Callable[[Any], Any]) -> list[Any]:
    """Interpret `jaxpr`, calls inlined, with `rule(equation, operands)` for each primitive."""
    consts = []
    if isinstance(jaxpr, core.ClosedJaxpr):
        jaxpr, consts = jaxpr.jaxpr, [constant(c) for c in jaxpr.consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = _walk(inner, operands, rule, constant)
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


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
    if not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return _UNKNOWN
    first, rest = operands[0], operands[1:]
    if name in _SUMS or name in _REARRANGE:
        return _union(operands)
    if name in ("mul", "dot_general", "conv_general_dilated"):
        return Degree(first.low + rest[0].low, first.high + rest[0].high)
    if name in ("square", "integer_pow") and (power := equation.params.get("y", 2)) > 0:
        return Degree(first.low * power, first.high * power)
    if name in ("div", "gather", "dynamic_slice") and all(d == _CONSTANT for d in rest):
        return first
    if name == "select_n" and first == _CONSTANT:
        return _union(rest)
    return _UNKNOWN


def degree(function: Callable[[Tree], Tree], like: Tree) -> Degree:
    """The degree of `function` as a polynomial."""
    jaxpr = jax.make_jaxpr(function)(shapes_of(like))

    def rule(equation: Any, operands: list[Degree]) -> list[Degree]:
        return [_degree_of(equation, operands)] * len(equation.outvars)

    return _union(_walk(jaxpr, [Degree(1, 1)] * len(leaves(like)), rule, lambda _: _CONSTANT))


def has_diagonal_hessian(function: Callable[[Tree], Array], like: Tree) -> bool:
    """Whether the scalar `function` is a sum of functions of one entry each."""
    product = jax.linearize(jax.grad(function), fill(like, 0))[1]
    mixed = -1

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        # A tag is the number of the input leaf that a value follows entry by entry.
        moving = [(t, v) for t, v in zip(operands, equation.invars, strict=True) if t is not None]
        tag = None
        if moving:
            name, shape = equation.primitive.name, equation.outvars[0].aval.shape
            aligned = name in _ELEMENTWISE and all(v.aval.shape == shape for _, v in moving)
            tags = {t for t, _ in moving}
            tag = tags.pop() if aligned and len(tags) == 1 else mixed
        return [tag] * len(equation.outvars)

    numbers = list(range(len(leaves(like))))
    tags = _walk(jax.make_jaxpr(product)(shapes_of(like)), numbers, rule, lambda _: None)
    return all(tag in (None, number) for number, tag in enumerate(tags))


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
    first, *rest = _walk(jaxpr, [None] * len(leaves(like)), rule, literal)
    return first if all(value == first for value in rest) else None


class _Row(NamedTuple):
    """One slice of a value: the axis along which the slices separate has length 1."""

    value: Array
    axis: int


class _RowsMixError(Exception):
    """The map couples its slices, or treats them differently."""


def _row_contraction(equation: Any, operands: list[Any]) -> int:
    side = 0 if isinstance(operands[0], _Row) else 1
    contracted, batched = equation.params["dimension_numbers"]
    free = [
        [a for a in range(v.aval.ndim) if a not in (*contracted[s], *batched[s])]
        for s, v in enumerate(equation.invars)
    ]
    if operands[side].axis not in free[side]:
        raise _RowsMixError
    return len(batched[0]) + side * len(free[0]) + free[side].index(operands[side].axis)


def _row_axis(equation: Any, operands: list[Any], axis: int) -> tuple[int, dict[str, Any]]:
    """Where the separating axis goes, and the parameters that differ for a single slice."""
    name, params = equation.primitive.name, equation.params
    before = next(v for v, o in zip(equation.invars, operands, strict=True) if isinstance(o, _Row))
    shape, after = before.aval.shape, equation.outvars[0].aval.shape

    def single(sizes: Any, at: int) -> tuple[int, ...]:
        return (*sizes[:at], 1, *sizes[at + 1 :])

    if name in _ELEMENTWISE:
        return axis, {}
    if name == "dot_general":
        return _row_contraction(equation, operands), {}
    if name == "transpose":
        return params["permutation"].index(axis), {}
    if name == "broadcast_in_dim":
        at = params["broadcast_dimensions"][axis]
        return at, {"shape": single(after, at)}
    if name in ("reduce_sum", "squeeze"):
        dropped = params.get("axes", params.get("dimensions"))
        if axis not in dropped:
            return axis - sum(a < axis for a in dropped), {}
    if name == "slice" and after[axis] == shape[axis]:
        return axis, {"limit_indices": single(params["limit_indices"], axis)}
    if name in ("concatenate", "split") and after[axis] == shape[axis]:
        return axis, {}
    if name == "reshape" and params["dimensions"] is None:
        for at, length in enumerate(after):
            if length == shape[axis] and math.prod(after[:at]) == math.prod(shape[:axis]):
                return at, {"new_sizes": single(after, at)}
    raise _RowsMixError


def _row_rule(equation: Any, operands: list[Any]) -> list[Any]:
    primitive, axis = equation.primitive, None
    changed: dict[str, Any] = {}
    axes = {o.axis for o in operands if isinstance(o, _Row)}
    if len(axes) > 1:
        raise _RowsMixError
    if axes:
        source = axes.pop()
        axis, changed = _row_axis(equation, operands, source)

    def operand(item: Any) -> Any:
        if isinstance(item, _Row):
            return item.value
        if axis is None or primitive.name == "dot_general" or jnp.ndim(item) == 0:
            return item
        if primitive.name in ("mul", "div", "select_n") and item.shape[source] != 1:
            raise _RowsMixError
        return lax.slice_in_dim(item, 0, 1, axis=source)  # what a linear map adds is zero

    results = primitive.bind(*map(operand, operands), **{**equation.params, **changed})
    results = results if primitive.multiple_results else [results]
    return [r if axis is None else _Row(r, axis) for r in results]


def _sole_factor(closed: Any, axis: int) -> Array | None:
    """Where the map is one product of two matrices, the other factor: the slice's Jacobian."""
    jaxpr = closed.jaxpr
    if [e.primitive.name for e in jaxpr.eqns] != ["dot_general"] or len(closed.consts) != 1:
        return None
    product = jaxpr.eqns[0]
    contracted, batched = product.params["dimension_numbers"]
    side = int(product.invars[1] is jaxpr.invars[0])
    plain = all(v.aval.ndim == 2 for v in product.invars) and not batched[0]
    if not plain or tuple(contracted[side]) != (1 - axis,) or jaxpr.outvars != product.outvars:
        return None
    return jnp.moveaxis(closed.consts[0], contracted[1 - side][0], 0)


def row_jacobians(linear: LinearMap, like: Array, axis: int) -> list[Array]:
    """J' of each output for one slice along `axis`, where `linear` treats all slices alike."""
    jaxpr = jax.make_jaxpr(linear)(shapes_of(like))
    shape = (*like.shape[:axis], 1, *like.shape[axis + 1 :])
    if (factor := _sole_factor(jaxpr, axis)) is not None:
        return [factor]

    def apply(unit: Array) -> list[Array]:
        results = _walk(jaxpr, [_Row(unit.reshape(shape), axis)], _row_rule, lambda c: c)
        return [r.value.ravel() for r in results if isinstance(r, _Row)]

    width = math.prod(shape)
    images = jax.vmap(apply)(jnp.eye(width, dtype=like.dtype))
    return images or [jnp.zeros((width, 1), like.dtype)]


_WIDEST_GRAM = 1024


def row_axis(function: Callable[[Tree], Tree], like: Tree) -> int | None:
    """The longest axis along which the affine `function` has `row_jacobians`, if any."""
    if len(leaves(like)) != 1:
        return None
    (leaf,), structure = flatten(shapes_of(like))

    def jacobians(array: Array, axis: int) -> list[Array]:
        linear = jax.linearize(lambda a: function(structure.unflatten([a])), array)[1]
        return row_jacobians(linear, array, axis)

    for axis in sorted(range(leaf.ndim), key=lambda a: -leaf.shape[a]):
        if leaf.shape[axis] > 1 and leaf.size // leaf.shape[axis] <= _WIDEST_GRAM:
            try:
                jax.eval_shape(lambda array, axis=axis: jacobians(array, axis), leaf)
            except _RowsMixError:
                continue
            return axis
    return None
