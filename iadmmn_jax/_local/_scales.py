"""The sizes that go with each entry of a gradient. Each has the units of its own entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._trees import Blocks, ratio, size, tmap, total

# A convex loss's force is about the root of its value. Where its curvature vanishes the force is
# unbounded, so it is cut to this many times that root.
_FORCE_CAP = 2.0


class Scales(NamedTuple):
    """A method's view of the local geometry. Each is shaped like x, or broadcasts to it."""

    curvature: Blocks  # the diagonal of the Hessian
    cancelling: Blocks  # the size of the terms that must cancel in the gradient
    sensitivity: Blocks  # the change in the gradient if x changed by its own size
    steps: Blocks  # the proximal step lengths at which the iterate should be a fixed point


def pooled_extent(x: Blocks, curvature: Blocks) -> Array:
    """The root mean square of x, in units in which each entry has curvature 1."""
    return jnp.sqrt(total(tmap(lambda v, d: d * v * v, x, curvature)) / size(x))


def pooled_scales(
    x: Blocks, curvature: Blocks, steps: Blocks, force: Array, extent: Array | None = None
) -> Scales:
    """Scales for a method that has no Jacobian at hand, and so shares two totals among the entries.

    `force` is the norm of the cancelling terms, and `extent` is a `pooled_extent`: by default that
    under `curvature`.
    """
    roots = tmap(jnp.sqrt, curvature)
    extent = pooled_extent(x, curvature) if extent is None else extent
    return Scales(
        curvature=curvature,
        cancelling=tmap(lambda root: root * force / size(x) ** 0.5, roots),
        sensitivity=tmap(lambda root: root * extent, roots),
        steps=steps,
    )


def dual_norm(gradient: Blocks, curvature: Blocks) -> Array:
    return jnp.sqrt(total(tmap(lambda g, d: g * ratio(g, d), gradient, curvature)))


def capped_force(force: Array, objective: Array) -> Array:
    return jnp.fmin(force, _FORCE_CAP * jnp.sqrt(objective))
