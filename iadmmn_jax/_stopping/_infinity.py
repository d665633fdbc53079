"""Runs to infinity, on which x grows until its size excuses any gradient."""

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._local._quadratic import Quadratic, Step
from iadmmn_jax._util._trees import Blocks, dot, ratio, tmap, total

from ._goal import Goal

_FADED = 1e-6  # of the most curvature that an entry has had
_FLAT = 1e-3  # the Gauss-Newton curvature over Newton's own term
_STILL_MOVING = 1e-3  # of the entry's size
_FAR = 1e3  # times its start


def descent_along_path(x: Blocks, slope: Blocks, objective: Array, goal: Goal) -> Array:
    """A run to minus infinity still descends along x - start, as steeply as it has so far.

    This is the square of the share of the objective that going as far again would gain, once the
    objective is negative.
    """
    path = tmap(jnp.subtract, x, goal.start)
    falling = objective < -2 * jnp.abs(goal.first_objective)
    return jnp.where(falling, ratio(dot(slope, path), -objective) ** 2, 0)


def runs_away(local: Quadratic, step: Step, start: Blocks, most_curvature: Blocks) -> Array:
    """Whether x is heading for infinity, where the objective flattens out with its slope."""

    def on_plateau(
        v: Array, to: Array, first: Array, slopes: Array, bends: Array, most: Array
    ) -> Array:
        now, size = slopes + bends, jnp.abs(v)
        far = (size > _FAR * jnp.abs(first)) & (first != 0)
        faded = (now < _FADED * most) & (size > jnp.abs(first))
        # A start may lie on the plateau already. There h bends in this entry, but has no slope.
        # So it does beside a saddle at 0, from which Newton's steps only double the distance.
        lasting = jnp.where(first == 0, jnp.abs(to) > size, _FAR * size > jnp.abs(first))
        faded |= (slopes / _FLAT < bends) & lasting
        moving = jnp.abs(to - v) > _STILL_MOVING * size
        return faded & jnp.where(now > 0, moving, far | local.model.loses_values)

    curvatures = local.gauss_newton, local.second_order, most_curvature
    return total(tmap(on_plateau, local.x, step.point, start, *curvatures)) > 0
