"""The y and multiplier steps of the alternating form, entry by entry.

The multiplier is kept inside the target y - omega / beta that the block steps fit h to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model._model import Model
from iadmmn_jax._util._trees import Tree, only_if, tmap

from ._control import Control


class Split(NamedTuple):
    """The side of the splitting that belongs to G."""

    y: Tree
    target: Tree
    beta: Array  # that the target belongs to
    stale: Array  # x has jumped, so that y and the target must follow


def step(model: Model, split: Split, h: Tree, control: Control, relaxation: Array) -> Split:
    """The usual step; or a refit, after a jump of x and always once the safeguard majorises.

    Each leaves the other's result alone. Unlike `lax.cond`, that updates the arrays in place.
    """
    beta, refits = control.beta, split.stale | control.safeguard.majorises

    def refit(h: Tree) -> Split:
        return Split(h, ot.add_scale(h, -1 / beta, jax.grad(model.G)(h)), beta, jnp.bool_(False))

    radius = jnp.where(refits, 0, control.penalty.trust_radius)
    split = only_if(refits, refit, h, split)
    return _relaxed_newton_step(model, split, h, beta, radius, relaxation)


def _relaxed_newton_step(
    model: Model, split: Split, h: Tree, beta: Array, radius: Array, relaxation: Array
) -> Split:
    """One clipped Newton step on G plus the penalty that pulls y to 2 h - target.

    That is the penalty once the multiplier has moved. Moving it before y, and not after, lets a
    step pass over the large arrays only twice.
    """

    def newton(y: Array, target: Array, h: Array, slope: Array, curvature: Array) -> Array:
        pull = beta * (h - y) + split.beta * (h - target)
        return y + jnp.clip((pull - slope) / (beta + jnp.maximum(curvature, 0)), -radius, radius)

    def moved(y: Array, target: Array, h: Array) -> Array:
        return h + split.beta / beta * (target - h) + relaxation * (y - h)

    y = tmap(newton, split.y, split.target, h, *gradient_and_diagonal(model.G, split.y))
    return Split(y, tmap(moved, y, split.target, h), beta, split.stale)
