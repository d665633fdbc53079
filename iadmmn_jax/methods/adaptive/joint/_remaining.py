"""The second condition of the stopping test: the decrease that Newton's model still predicts.

In a narrow valley every entry of the gradient can be small, far from the minimum.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._stationarity import (
    Goal,
    default_tolerance,
    floor_weight,
    pooled_extent,
    relative,
)
from iadmmn_jax._util._trees import Blocks, size, tmap, total
from iadmmn_jax.methods.adaptive._feasible import magnitude

from ._quadratic import Quadratic, Step

SHARE = 0.1  # the decrease must be under this share of tol, times the objective
_LAST_DIGITS = 0.1  # of what the first condition allows in x: one rounding in float32
_SLACK = 100  # an entry's rounding excuses no more than this many times its own move
_FADED = 1e-6  # of the most curvature that an entry has had
_STILL_MOVING = 1e-3  # of the entry's size
_FAR = 1e3  # times its start


def _last_digits(dtype: Any) -> float:
    return _LAST_DIGITS * floor_weight(dtype) * default_tolerance(dtype)


def negligible(local: Quadratic, curvature: Blocks, tol: Array) -> Array:
    """The most decrease that can pass."""
    rounding = (_last_digits(local.model.dtype) * pooled_extent(local.x, curvature)) ** 2
    return SHARE * tol * magnitude((local.F, local.f, local.G)) + size(local.x) * rounding


def remaining_decrease(local: Quadratic, step: Step, metric: Blocks, sizes: Blocks) -> Array:
    """For an undamped `step`; without the part that only a change in the last digits would gain."""
    model = local.model
    digits = _last_digits(model.dtype)

    def excused(point: Array, x: Array, typical: Array, curvature: Array) -> Array:
        move = jnp.minimum(_SLACK * jnp.abs(point - x), digits * typical)
        return curvature * move * move

    rounding = total(tmap(excused, step.point, local.x, sizes, metric))
    decrease = step.withheld
    # With a nonconvex term the step may leap to another local minimum, which disproves nothing.
    if all(term is None or term.convex for term in model.terms):
        decrease += local.predicted_decrease(step)
    return jnp.where(jnp.isnan(decrease), jnp.inf, jnp.maximum(decrease - rounding, 0))


def as_residual(decrease: Array, objective: Array, noise: Array) -> Array:
    """0 under the default tolerance, as rounding in a singular model predicts nearly that much."""
    default = default_tolerance(decrease.dtype)
    residual = relative(decrease, SHARE * objective + noise / default)
    return jnp.where(residual < default, 0, jnp.minimum(residual, 1))


def runs_away(local: Quadratic, step: Step, goal: Goal, most_curvature: Blocks) -> Array:
    """Whether x is heading for infinity, where the objective flattens out with its slope."""
    x, curvature = local.x, tmap(jnp.add, local.curvature, local.bend)
    far = tmap(lambda v, first: (jnp.abs(v) > _FAR * jnp.abs(first)) & (first != 0), x, goal.start)
    underflowing = local.model.factor > 1

    def on_plateau(v: Array, to: Array, first: Array, now: Array, most: Array, far: Array) -> Array:
        faded = (now < _FADED * most) & (jnp.abs(v) > jnp.abs(first))
        moving = jnp.abs(to - v) > _STILL_MOVING * jnp.abs(v)
        return faded & jnp.where(now > 0, moving, far | underflowing)

    plateau = total(tmap(on_plateau, x, step.point, goal.start, curvature, most_curvature, far))
    # In a curved valley, terms that dwarf the first misfit cancel, and Newton's step stays short.
    misfit = _FAR * jnp.sqrt(jnp.abs(goal.first_objective))
    huge = total(
        tmap(lambda v, d, far: far & (jnp.sqrt(d) * jnp.abs(v) > misfit), x, curvature, far)
    )
    curved = total(tmap(lambda bend, far: far & (bend > 0), local.bend, far))
    return (plateau > 0) | (huge > 0) & (curved > 0) & (local.F + local.G > 0)
