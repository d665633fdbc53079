"""The y and multiplier steps of the alternating form, entry by entry.

The multiplier is kept inside the target y - omega / beta that the block steps fit h to.
The target is stored times the penalty's weights, as the block steps need it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model._model import Model
from iadmmn_jax._util._trees import Tree, cheap_if, tmap
from iadmmn_jax.methods.adaptive.alternating.control._control import Control
from iadmmn_jax.methods.adaptive.alternating.control._weights import Weights, entrywise


class Split(NamedTuple):
    """The side of the splitting that belongs to G."""

    y: Tree
    target: Tree
    beta: Array  # that the target belongs to
    weights: Weights  # likewise
    stale: Array  # x has jumped, so that y and the target must follow


def fitted(y: Tree, slope: Tree, beta: Array, weights: Weights) -> Split:
    """Where the multiplier is `slope`."""
    target = ot.add_scale(ot.mul(entrywise(weights, y), y), -1 / beta, slope)
    return Split(y, target, beta, weights, stale=jnp.bool_(False))


def step(model: Model, split: Split, h: Tree, control: Control, relaxation: Array) -> Split:
    """The usual step; or a refit, after a jump of x and always once the safeguard majorises.

    Each leaves the other's result alone. Unlike `lax.cond`, that updates the arrays in place.
    """
    refits = split.stale | control.safeguard.majorises

    def refit(h: Tree) -> Split:
        return fitted(h, jax.grad(model.G)(h), control.beta, control.weights)

    radius = jnp.where(refits, 0, control.penalty.trust_radius)
    split = cheap_if(refits, refit, h, split)
    return _relaxed_newton_step(model, split, h, control, radius, relaxation)


def _relaxed_newton_step(
    model: Model, split: Split, h: Tree, control: Control, radius: Array, relaxation: Array
) -> Split:
    """One clipped Newton step on G plus the penalty that pulls y to 2 h - target.

    That is the penalty once the multiplier has moved. Moving it before y, and not after, lets a
    step pass over the large arrays only twice.
    """
    beta, both = control.beta, (entrywise(split.weights, h), entrywise(control.weights, h))

    def newton(y: Array, target: Array, h: Array, old: Any, new: Any, *derivatives: Array) -> Array:
        slope, curvature = derivatives
        pull = beta * new * (h - y) + split.beta * (old * h - target)
        move = (pull - slope) / (beta * new + jnp.maximum(curvature, 0))
        return y + jnp.clip(move, -radius, radius)

    def moved(y: Array, target: Array, h: Array, old: Any, new: Any) -> Array:
        return new * (h + relaxation * (y - h)) + split.beta / beta * (target - old * h)

    y = tmap(newton, split.y, split.target, h, *both, *gradient_and_diagonal(model.G, split.y))
    return Split(y, tmap(moved, y, split.target, h, *both), beta, control.weights, split.stale)
