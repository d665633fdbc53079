"""A trial point of the joint form, from which each of its rules learns."""

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._evaluation import Evaluation
from iadmmn_jax._local._quadratic import Quadratic, Step, Subproblem
from iadmmn_jax._local._scales import Scales
from iadmmn_jax._util._rounding import magnitude, rounding, trapezoid
from iadmmn_jax._util._trees import all_finite, dot, ratio, tmap, total

RESOLVED = 10  # times the rounding error: a change in the objective that can be believed
_LEAST_GAIN_RATIO = 1e-3  # almost any decrease is taken, as is usual for Levenberg-Marquardt


class Trial:
    """The objective at a trial point, beside what the local model predicted for it."""

    def __init__(
        self, local: Quadratic, problem: Subproblem, step: Step, scales: Scales, noise: Array
    ) -> None:
        model, point = local.model, step.point
        there = Evaluation.at(model, point)
        self.local, self.there, self.problem, self.scales = local, there, problem, scales
        self.curvature, self.predicted = step.curvature, local.predicted_decrease(step)
        self.move, self.shift = ot.sub(point, local.x), ot.sub(there.h, local.h)
        self.defined = all_finite((there.F + there.G + model.f(point), point))
        self.finite = self.defined & all_finite(there.gradient)
        change = model.smooth_change(local, there)
        self.error = self._model_error(change)
        noise_floor = RESOLVED * _rounding_error(local, scales) + noise
        visible = (self.predicted > noise_floor) | (jnp.abs(self.error) > noise_floor)
        self.resolved = visible & (change != 0)
        self.informed = self.finite & self.resolved
        self.gain_ratio = self._gain_ratio()
        self.accepted = self.finite & (self.gain_ratio > _LEAST_GAIN_RATIO)

    def _model_error(self, change: Array) -> Array:
        return change - dot(self.local.gradient, self.move) - self.curvature / 2

    def _gain_ratio(self) -> Array:
        """The decrease over the predicted one. Where rounding hides it, the gradients show it."""
        error = self._model_error(trapezoid(self.local.gradient, self.there.gradient, self.move))
        least = self.curvature / 2 + dot(self.move, ot.mul(self.problem.damping, self.move))
        return 1 - jnp.where(
            self.resolved,
            ratio(self.error, self.predicted, jnp.inf),
            ratio(error, least, jnp.inf),
        )

    @property
    def noise(self) -> Array:
        """The model's error, without the rounding that a constant in F or G would bring.

        A sum of functions of one entry each is measured by its slopes, and any other by its values.
        """
        here, there, model = self.local, self.there, self.local.model
        changes, values = [there.F - here.F, there.G - here.G], [here.F, here.G]
        if model.F_elementwise(here.x):
            changes[0] = trapezoid(here.F_gradient, there.F_gradient, self.move)
            values[0] *= 0
        if model.G_elementwise:
            changes[1] = trapezoid(here.multiplier, there.multiplier, self.shift)
            values[1] *= 0
        error = jnp.abs(self._model_error(changes[0] + changes[1]))
        return jnp.where(error > rounding(magnitude(tuple(values))), error, 0)

    @property
    def mistrust(self) -> Array:
        """The model's error, over the decrease that it promised."""
        return jnp.where(self.informed, jnp.fmin(jnp.abs(1 - self.gain_ratio), 1), 0)


def _rounding_error(local: Quadratic, scales: Scales) -> Array:
    """That of the objective's sums, and the effect of rounding x and h."""
    of_x = total(tmap(lambda c, v: c * jnp.abs(v), scales.cancelling, local.x))
    of_h = total(tmap(lambda w, v: jnp.abs(w * v), local.multiplier, local.h))
    return rounding(2 * magnitude(local.parts) + of_x + of_h)
