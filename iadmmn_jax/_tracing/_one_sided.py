"""Give both modes of differentiation to a function that JAX can differentiate in only one.

A `while_loop` has no reverse derivative, and a diffrax solve by default has no forward one. Such a
function gets a rule that forms its Jacobian in the mode that works. A product with that matrix
then serves either mode.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.flatten_util import ravel_pytree

from iadmmn_jax._util._trees import Tree, eps_of, fill

Mode = Literal["forward", "reverse", "differences"]

_SUSPECTS = ("while", "custom_vjp_call")
_MOST_COLUMNS = 100  # of a stored second derivative; beyond, each direction is taken on its own


def may_be_one_sided(jaxpr: core.Jaxpr) -> bool:
    return any(
        equation.primitive.name in _SUSPECTS
        or any(map(may_be_one_sided, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def only_mode(name: str, function: Callable[..., Tree], point: Tree, *others: Tree) -> Mode | None:
    """The one mode that differentiates `function` in its first argument; None if both do."""

    def forward(point: Tree, *others: Tree) -> Tree:
        return jax.jvp(lambda v: function(v, *others), (point,), (point,))

    def reverse(point: Tree, *others: Tree) -> Tree:
        value, pull_back = jax.vjp(lambda v: function(v, *others), point)
        return pull_back(value)

    def both(point: Tree, *others: Tree) -> Tree:
        return jax.jvp(lambda v: reverse(v, *others), (point,), (point,))

    attempts: dict[Mode | None, Any] = {None: both, "forward": forward, "reverse": reverse}
    for mode, attempt in attempts.items():
        try:
            jax.jit(attempt).lower(point, *others)  # a missing forward rule shows only here
        except (TypeError, ValueError, NotImplementedError, RuntimeError) as error:
            failure = error
        else:
            return mode
    raise TypeError(f"{name} has neither a forward nor a reverse derivative: {failure}")


def two_sided(function: Callable[..., Tree], mode: Mode, order: int = 1) -> Callable[..., Tree]:
    """`function` of arrays, with a rule from `mode`. `order` counts the derivative that it gives.

    JAX cannot differentiate such a reverse pass again, so central differences of it stand in.
    """
    result = jax.custom_jvp(function)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Tree, Tree]:
        moving = [k for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        value = result(*primals)
        if not moving:
            return value, fill(value, 0)
        direction = ravel_pytree([tangents[k] for k in moving])[0]
        if order > 1 and direction.size > _MOST_COLUMNS:
            change = _along(mode, *_of_vector(function, moving, primals), direction)
        else:
            jacobian = functools.partial(_jacobian, function, mode, moving)
            following: Mode = "forward" if mode == "forward" else "differences"
            change = two_sided(jacobian, following, order + 1)(*primals) @ direction
        return value, ravel_pytree(value)[1](change)

    result.defjvp(rule, symbolic_zeros=True)
    return result


def _of_vector(function: Callable[..., Tree], moving: list[int], inputs: Any) -> tuple[Any, Array]:
    """`function` from one vector of its `moving` inputs to one vector, and that first vector."""
    vector, unravel = ravel_pytree([inputs[k] for k in moving])

    def call(vector: Array) -> Array:
        changed = dict(zip(moving, unravel(vector), strict=True))
        return ravel_pytree(function(*(changed.get(k, v) for k, v in enumerate(inputs))))[0]

    return call, vector


def _jacobian(function: Callable[..., Tree], mode: Mode, moving: list[int], *inputs: Any) -> Array:
    call, vector = _of_vector(function, moving, inputs)
    if mode == "reverse":
        return jax.jacrev(call)(vector)
    units = jnp.eye(vector.size, dtype=vector.dtype)
    return jax.vmap(functools.partial(_along, mode, call, vector), out_axes=1)(units)


def _along(mode: Mode, call: Callable[[Array], Array], vector: Array, direction: Array) -> Array:
    if mode == "forward":
        return jax.jvp(call, (vector,), (direction,))[1]
    sizes = jnp.where(vector == 0, 1, jnp.abs(vector))
    reach = jnp.linalg.norm(direction) / jnp.linalg.norm(direction * sizes)
    length = eps_of(vector) ** (1 / 3) / (reach * jnp.linalg.norm(direction))
    length = jnp.where(jnp.isfinite(length), length, 1)
    ends = jax.vmap(call)(vector + jnp.stack([length * direction, -length * direction]))
    return (ends[0] - ends[1]) / (2 * length)
