"""The second condition of the stopping test: the decrease that Newton's model still predicts.

In a narrow valley every entry of the gradient can be small, far from the minimum.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._quadratic import Hessian, Quadratic, Step, Subproblem
from iadmmn_jax._local._scales import pooled_extent
from iadmmn_jax._util._rounding import magnitude, relative
from iadmmn_jax._util._trees import Blocks, size, tmap, total

from ._goal import default_tolerance, floor_weight

_SHARE = 0.1  # the decrease must be under this share of tol, times the objective
_LAST_DIGITS = 0.1  # of what the first condition allows in x: one rounding in float32
_SLACK = 100  # an entry's rounding excuses no more than this many times its own move


def _last_digits(dtype: Any) -> float:
    return _LAST_DIGITS * floor_weight(dtype) * default_tolerance(dtype)


def undamped_problem(local: Quadratic, newton: Any, tol: Array) -> Subproblem:
    """Newton's term is left out unless it is wanted, or exceeds the rest in some entry.

    Off the floor of a stiff valley, that term shortens the step and hides the descent.
    """
    model, metric = local.model, local.metric
    needed = total(tmap(jnp.greater, local.second_order, local.gauss_newton)) > 0
    rounding = (_last_digits(model.dtype) * pooled_extent(local.x, metric)) ** 2
    return Subproblem(
        hessian=Hessian(irls=model.scalar(0), newton=newton | needed),
        damping=ot.scale(local.least_damping(metric), metric),
        steps=tmap(jnp.reciprocal, metric),
        undamped=jnp.bool_(True),
        negligible=_SHARE * tol * magnitude(local.parts) + size(local.x) * rounding,
    )


def remaining(local: Quadratic, step: Step, sizes: Blocks) -> Array:
    """For an undamped `step`; without the part that only a change in the last digits would gain."""
    model = local.model
    digits = _last_digits(model.dtype)

    def excused(point: Array, x: Array, typical: Array, curvature: Array) -> Array:
        move = jnp.minimum(_SLACK * jnp.abs(point - x), digits * typical)
        return curvature * move * move

    rounding = total(tmap(excused, step.point, local.x, sizes, local.metric))
    decrease = step.withheld
    # With a nonconvex term the step may leap to another local minimum, which disproves nothing.
    if model.terms_convex:
        decrease += local.predicted_decrease(step)
    return jnp.where(jnp.isnan(decrease), jnp.inf, jnp.maximum(decrease - rounding, 0))


def as_residual(decrease: Array, objective: Array, noise: Array) -> Array:
    """0 under the default tolerance, as rounding in a singular model predicts nearly that much."""
    default = default_tolerance(decrease.dtype)
    residual = relative(decrease, _SHARE * objective + noise / default)
    return jnp.where(residual < default, 0, jnp.minimum(residual, 1))
