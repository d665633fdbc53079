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
from iadmmn_jax._util._trees import Tree, select, tmap, when

from ._control import Control


class Split(NamedTuple):
    """The side of the splitting that belongs to G."""

    y: Tree
    target: Tree


def relaxed_newton_step(model: Model, split: Split, h: Tree, control: Control) -> Tree:
    """The usual y: one clipped Newton step on G plus the penalty that pulls it to 2 h - target.

    That is the penalty once the multiplier has moved. Moving it before y, and not after, lets a
    step pass over the large arrays only twice.
    """
    beta, radius = control.beta, control.penalty.trust_radius

    def newton(y: Array, target: Array, h: Array, slope: Array, curvature: Array) -> Array:
        move = (beta * (2 * h - target - y) - slope) / (beta + jnp.maximum(curvature, 0))
        return y + jnp.clip(move, -radius, radius)

    return tmap(newton, *split, h, *gradient_and_diagonal(model.G, split.y))


def published_step(model: Model, split: Split, h: Tree, control: Control) -> Split:
    """The paper's y step, and then its multiplier step with tau = 1."""
    beta, gradient = control.beta, jax.grad(model.G)(split.y)
    pull = tmap(lambda y, target, h: h + y - target, *split, h)  # h + omega / beta
    slope = tmap(lambda g, y, z: g + beta * (y - z), gradient, split.y, pull)
    y = ot.add_scale(split.y, -1 / (beta + control.penalty.L_G), slope)
    return Split(y, tmap(lambda y, z: 2 * y - z, y, pull))


def step(model: Model, split: Split, h: Tree, control: Control, steps: Array) -> Split:
    """The usual step or, after many retreats, the published one.

    Each leaves the other's result alone. Unlike `lax.cond`, that updates the arrays in place.
    """
    published = control.safeguard.takes_published_steps
    split = when(published, lambda split: published_step(model, split, h, control), split)
    y = select(published, split.y, relaxed_newton_step(model, split, h, control))
    relaxation = jnp.where(published, 0, control.relaxation(steps))
    return Split(y, ot.add_scale(split.target, relaxation, ot.sub(y, h)))
