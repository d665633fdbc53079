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
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.flatten_util import ravel_pytree

from iadmmn_jax._util._fallbacks import note_fallback
from iadmmn_jax._util._trees import Tree, eps_of, fill

Mode = Literal["forward", "reverse", "differences"]
Moving = tuple[int, ...]  # the inputs that a derivative is taken in

_SUSPECTS = ("while", "custom_vjp_call")
_MOST_COLUMNS = 100  # of a stored second derivative; beyond, each direction is taken on its own


def may_be_one_sided(jaxpr: core.Jaxpr) -> bool:
    return any(
        equation.primitive.name in _SUSPECTS
        or any(map(may_be_one_sided, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _forward(function: Callable[..., Tree], point: Tree, *others: Tree) -> Tree:
    return jax.jvp(lambda v: function(v, *others), (point,), (point,))


def _reverse(function: Callable[..., Tree], point: Tree, *others: Tree) -> Tree:
    value, pull_back = jax.vjp(lambda v: function(v, *others), point)
    return pull_back(value)


def _both(function: Callable[..., Tree], point: Tree, *others: Tree) -> Tree:
    return _forward(functools.partial(_reverse, function), point, *others)


def _failure(attempt: Any, function: Callable[..., Tree], *inputs: Tree) -> Exception | None:
    try:
        jax.jit(functools.partial(attempt, function)).lower(*inputs)  # some show only here
    except (TypeError, ValueError, NotImplementedError, RuntimeError, AssertionError) as error:
        return error
    return None


def has_both_modes(function: Callable[..., Tree], point: Tree, *others: Tree) -> bool:
    failure = _failure(_both, function, point, *others)
    if failure is not None:
        note_fallback(f"a derivative in one mode will stand in for the other, as: {failure}")
    return failure is None


def only_mode(name: str, function: Callable[..., Tree], point: Tree, *others: Tree) -> Mode | None:
    """The one mode that differentiates `function` in its first argument; None if both do."""
    if has_both_modes(function, point, *others):
        return None
    attempts: dict[Mode, Any] = {"forward": _forward, "reverse": _reverse}
    for mode, attempt in attempts.items():
        if (failure := _failure(attempt, function, point, *others)) is None:
            return mode
    raise TypeError(f"{name} has neither a forward nor a reverse derivative: {failure}")


class TwoSided:
    """`function` of arrays, with a rule from `mode`. `order` counts the derivative that it gives.

    JAX cannot differentiate such a reverse pass again, so central differences of it stand in. Each
    copy of a solver inside `function` takes seconds to compile, so the value comes with the
    Jacobian, and the derivative of that pair uses the same Jacobian again.
    """

    def __init__(
        self, function: Callable[..., Tree], mode: Mode, order: int = 1, pull: Any = None
    ) -> None:
        self.function, self.mode, self.order = jax.jit(function), mode, order
        self._pull = pull or functools.partial(_pull_by_columns, self.function, mode)
        self._with_jacobian = functools.cache(self._make_pair)
        self.call = jax.custom_jvp(self.function)
        self.call.defjvp(self.rule, symbolic_zeros=True)

    def rule(self, primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Tree, Tree]:
        moving, direction = _moving(tangents)
        if not moving:
            return (value := self.call(*primals)), fill(value, 0)
        if self.order > 1 and direction.size > _MOST_COLUMNS:
            value = self.call(*primals)
            call, vector = _of_vector(self.function, moving, primals)
            push = functools.partial(_along, self.mode, call, vector)
            pull = functools.partial(self._pull, moving, primals)
            change = _transposable(push, pull, vector, direction, ravel_pytree(value)[0])
        else:
            value, jacobian = self._with_jacobian(moving)(*primals)
            change = jacobian @ direction
        return value, ravel_pytree(value)[1](change)

    def _make_pair(self, moving: Moving) -> Callable[..., tuple[Tree, Array]]:
        both = jax.jit(functools.partial(_value_and_jacobian, self.function, self.mode, moving))
        following: Mode = "forward" if self.mode == "forward" else "differences"
        by_rows = functools.partial(_pull_by_rows, self.function, moving)
        pull = by_rows if self.mode == "reverse" else None
        of_jacobian = TwoSided(lambda *inputs: both(*inputs)[1], following, self.order + 1, pull)
        pair = jax.custom_jvp(both)

        def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
            (value, jacobian), (now, direction) = pair(*primals), _moving(tangents)
            if now == moving:
                change = ravel_pytree(value)[1](jacobian @ direction)
            else:
                change = self.rule(primals, tangents)[1]
            return (value, jacobian), (change, of_jacobian.rule(primals, tangents)[1])

        pair.defjvp(rule, symbolic_zeros=True)
        return pair


def _moving(tangents: tuple[Any, ...]) -> tuple[Moving, Array]:
    """The inputs that have a tangent, and those tangents as one vector."""
    moving = tuple(k for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero))
    return moving, ravel_pytree([tangents[k] for k in moving])[0]


def _of_vector(function: Callable[..., Tree], moving: Moving, inputs: Any) -> tuple[Any, Array]:
    """`function` from one vector of its `moving` inputs to one vector, and that first vector."""
    vector, unravel = ravel_pytree([inputs[k] for k in moving])

    def call(vector: Array) -> Array:
        changed = dict(zip(moving, unravel(vector), strict=True))
        return ravel_pytree(function(*(changed.get(k, v) for k, v in enumerate(inputs))))[0]

    return call, vector


def _value_and_jacobian(
    function: Callable[..., Tree], mode: Mode, moving: Moving, *inputs: Any
) -> tuple[Tree, Array]:
    call, vector = _of_vector(function, moving, inputs)
    if mode == "reverse":
        flat, pull_back = jax.vjp(call, vector)
        unravel = ravel_pytree(fill(jax.eval_shape(function, *inputs), 0))[1]
        return unravel(flat), jax.vmap(pull_back)(jnp.eye(flat.size, dtype=flat.dtype))[0]
    units = jnp.eye(vector.size, dtype=vector.dtype)
    along = functools.partial(_along, mode, call, vector)
    return function(*inputs), jax.vmap(along, out_axes=1)(units)


def _along(mode: Mode, call: Callable[[Array], Array], vector: Array, direction: Array) -> Array:
    if mode == "forward":
        return jax.jvp(call, (vector,), (direction,))[1]
    sizes = jnp.where(vector == 0, 1, jnp.abs(vector))
    reach = jnp.linalg.norm(direction) / jnp.linalg.norm(direction * sizes)
    length = eps_of(vector) ** (1 / 3) / (reach * jnp.linalg.norm(direction))
    length = jnp.where(jnp.isfinite(length), length, 1)
    ends = jax.vmap(call)(vector + jnp.stack([length * direction, -length * direction]))
    return (ends[0] - ends[1]) / (2 * length)


def _pull_by_columns(
    function: Callable[..., Tree], mode: Mode, moving: Moving, inputs: Any, back: Array
) -> Array:
    """The transposed Jacobian's product with `back`, an entry at a time."""
    call, vector = _of_vector(function, moving, inputs)

    def entry(k: Array) -> Array:
        return _along(mode, call, vector, jnp.zeros_like(vector).at[k].set(1)) @ back

    return lax.map(entry, jnp.arange(vector.size))


def _pull_by_rows(
    function: Callable[..., Tree], first: Moving, moving: Moving, inputs: Any, back: Array
) -> Array:
    """The same for the Jacobian of `function` in its inputs `first`, at the cost of two of those.

    Second derivatives are symmetric, so each result's gradient is moved along its row of `back`.
    """

    def of_row(unit: Array, direction: Array) -> Array:
        def gradient(*inputs: Any) -> Array:
            return jax.vjp(*_of_vector(function, moving, inputs))[1](unit)[0]

        return _along("differences", *_of_vector(gradient, first, inputs), direction)

    rows = back.reshape(-1, sum(inputs[k].size for k in first))
    return jnp.sum(jax.vmap(of_row)(jnp.eye(len(rows), dtype=rows.dtype), rows), 0)


@jax.custom_jvp
def _one_with_no_derivative(point: Array) -> Array:
    return jnp.ones((), point.dtype)


@_one_with_no_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "a function with only one mode of differentiation has no third derivative in more than "
        f"{_MOST_COLUMNS} inputs; give it a custom_jvp rule"
    )


def _transposable(push: Any, pull: Any, point: Array, direction: Array, like: Array) -> Array:
    """`push(direction)`, with `pull` as its transpose; both are linear maps at this `point`.

    Of JAX's tools, only a linear solve takes a transpose of one's own and also works under `vmap`.
    """
    one, zeros = _one_with_no_derivative(point), (jnp.zeros_like(point), jnp.zeros_like(like))
    return lax.custom_linear_solve(
        lambda pair: (one * pair[0], one * pair[1]),
        (direction, zeros[1] * direction[0]),  # all of it must be linear in the direction
        solve=lambda _, pair: (zeros[0], push(pair[0])),
        transpose_solve=lambda _, pair: (pull(pair[1]), zeros[1]),
    )[1]
