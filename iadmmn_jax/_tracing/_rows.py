"""Prove that a linear map treats all slices of its input alike, and find its Jacobian on one.

In U -> U V every row of U is multiplied by the same V, so the rows share the Gram matrix V V'.
The map's jaxpr is run on a single slice, following the axis that separates the slices through each
operation. An operation that may mix slices, or is not understood, ends the proof.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._util._trees import LinearMap, Tree, flatten, leaves, shapes_of

from ._interpreter import ELEMENTWISE, interpret

_WIDEST_GRAM = 1024  # entries of a slice; factoring a larger Gram matrix at each step does not pay


class _Row(NamedTuple):
    """One slice of a value: the axis along which the slices separate has length 1."""

    value: Array
    axis: int


class _RowsMixError(Exception):
    """The map couples its slices, or treats them differently."""


def _axis_after_product(equation: Any, operands: list[Any]) -> int:
    """A product's result has its batch axes, then the free axes of each side."""
    side = 0 if isinstance(operands[0], _Row) else 1
    contracted, batched = equation.params["dimension_numbers"]
    free = [
        [a for a in range(v.aval.ndim) if a not in (*contracted[s], *batched[s])]
        for s, v in enumerate(equation.invars)
    ]
    if operands[side].axis not in free[side]:
        raise _RowsMixError
    return len(batched[0]) + side * len(free[0]) + free[side].index(operands[side].axis)


def _follow_axis(equation: Any, operands: list[Any], axis: int) -> tuple[int, dict[str, Any]]:
    """Where the separating axis goes, and the parameters that differ for a single slice."""
    name, params = equation.primitive.name, equation.params
    before = next(v for v, o in zip(equation.invars, operands, strict=True) if isinstance(o, _Row))
    shape, after = before.aval.shape, equation.outvars[0].aval.shape

    def single(sizes: Any, at: int) -> tuple[int, ...]:
        return (*sizes[:at], 1, *sizes[at + 1 :])

    if name in ELEMENTWISE:
        return axis, {}
    if name == "dot_general":
        return _axis_after_product(equation, operands), {}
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
    if name == "stack":
        return axis + (params["axis"] <= axis), {}
    if name == "unstack" and params["axis"] != axis:
        return axis - (params["axis"] < axis), {}
    if name == "reshape" and params["dimensions"] is None:
        for at, length in enumerate(after):
            if length == shape[axis] and math.prod(after[:at]) == math.prod(shape[:axis]):
                return at, {"new_sizes": single(after, at)}
    raise _RowsMixError


def _apply_to_slice(equation: Any, operands: list[Any]) -> list[Any]:
    """Evaluate one equation, with each value that depends on the input cut to one slice."""
    primitive, axis = equation.primitive, None
    changed: dict[str, Any] = {}
    axes = {o.axis for o in operands if isinstance(o, _Row)}
    if len(axes) > 1:
        raise _RowsMixError
    if axes:
        source = axes.pop()
        axis, changed = _follow_axis(equation, operands, source)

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
        results = interpret(jaxpr, [_Row(unit.reshape(shape), axis)], _apply_to_slice, lambda c: c)
        return [r.value.ravel() for r in results if isinstance(r, _Row)]

    width = math.prod(shape)
    images = jax.vmap(apply)(jnp.eye(width, dtype=like.dtype))
    return images or [jnp.zeros((width, 1), like.dtype)]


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
