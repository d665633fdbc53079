"""Comparing numbers that carry rounding errors."""

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from ._trees import Tree, dot, eps_of, ratio

_ROUNDINGS = 8  # of a long sum, whose errors mostly cancel


def rounding(value: Array) -> Array:
    """The largest change in an objective that may be rounding alone."""
    return _ROUNDINGS * eps_of(value) * jnp.abs(value)


def magnitude(parts: tuple[Array, ...]) -> Array:
    """The size of a sum, before its parts cancel."""
    return sum(map(jnp.abs, parts[1:]), jnp.abs(parts[0]))


def relative(error: Array, scale: Array) -> Array:
    """`error / scale`, where 0 / 0 is 0 and an overflow in the scale proves nothing."""
    value = ratio(error, scale, jnp.where(error == 0, 0, jnp.inf))
    return jnp.where(jnp.isfinite(scale), value, jnp.inf)


def trapezoid(before: Tree, after: Tree, move: Tree) -> Array:
    """A function's change over a move, from its gradients at both ends.

    Where rounding or underflow hides the change in its values, this still shows it.
    """
    return dot(ot.add(before, after), move) / 2
