"""Judge a trial point of the joint form: one function for each decision that follows from it."""

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._util._trees import Blocks, all_finite, dot, eps_of, norm, ratio
from iadmmn_jax.methods.adaptive._evaluation import Evaluation
from iadmmn_jax.methods.adaptive._feasible import rounding

from ._quadratic import Quadratic

LEAST_QUALITY = 1e-3  # almost any decrease is taken, as is usual for Levenberg-Marquardt
FIRST_DAMPING, MOST_DAMPING = 1e-3, 1e16
MOST_RELIEF = 0.1  # Nielsen's rule has 1/3; a very good model deserves a faster descent
FIRST_GROWTH, MOST_GROWTH = 2, 1e3  # the factor on the damping at a refusal, which doubles
NEWTON_ADVANTAGE = 0.3  # switch once Newton's error would be this share of Gauss-Newton's
BETA_FADE = 3  # curvature that G has stopped showing fades by this factor a step
_RESOLVED = 10  # times the rounding error: a change in the objective that can be believed


class Trial:
    """The objective at a trial point, beside what the local model predicted for it."""

    def __init__(self, local: Quadratic, point: Blocks, curvature: Array, damping: Blocks) -> None:
        model, x, there = local.model, local.x, Evaluation(local.model, point)
        self.local, self.there, self.curvature, self.damping = local, there, curvature, damping
        self.move, self.shift = ot.sub(point, x), ot.sub(there.h, local.h)
        self.finite = all_finite((there.F + there.G + model.f(point), point, there.gradient))
        slope = dot(local.gradient, self.move)
        self.predicted = -(slope + curvature / 2 + (model.f(point) - model.f(x)))
        self.error = (there.F - local.F) + (there.G - local.G) - slope - curvature / 2
        self.noise = _RESOLVED * _rounding_error(local)
        self.resolved = (self.predicted > self.noise) | (jnp.abs(self.error) > self.noise)
        self.informed = self.finite & self.resolved
        # What Newton's term omega . h'' adds to the objective over this move.
        linear = dot(ot.sub(local.gradient, local.F_gradient), self.move)
        self.bend = dot(local.multiplier, self.shift) - linear
        # The curvature that G showed over this move, beyond the model's.
        turn = ot.sub(there.multiplier, local.multiplier)
        self.surprise = dot(ot.sub(turn, local.W(self.shift)), self.shift)
        self.quality = self._gain_ratio()
        self.accepted = self.finite & (self.quality > LEAST_QUALITY)

    def _gain_ratio(self) -> Array:
        """The decrease over the predicted one. Where rounding hides it, the gradients show it."""
        secant = dot(ot.sub(self.there.gradient, self.local.gradient), self.move)
        least = self.curvature / 2 + dot(self.move, ot.mul(self.damping, self.move))
        return 1 - jnp.where(
            self.resolved | (self.predicted < -self.noise),
            ratio(self.error, self.predicted, jnp.inf),
            ratio((secant - self.curvature) / 2, least, jnp.inf),
        )


def _rounding_error(local: Quadratic) -> Array:
    objective = local.F + local.model.f(local.x) + local.G
    extent = jnp.sqrt(dot(ot.mul(local.x, local.x), local.columns))
    in_sums = rounding(jnp.abs(local.F) + jnp.abs(local.G) + jnp.abs(objective))
    return in_sums + rounding(norm(local.multiplier) * (extent + norm(local.h)))


def takes_newton_step(trial: Trial, took_one: Array) -> Array:
    """Newton's term is on while it predicts better."""
    error = jnp.abs(trial.error)
    misled = trial.resolved & (jnp.abs(trial.error + trial.bend) < error)
    would_help = jnp.abs(trial.error - trial.bend) < NEWTON_ADVANTAGE * error
    return jnp.where(took_one, trial.finite & ~misled, trial.informed & trial.accepted & would_help)


def next_damping(trial: Trial, damping: Array, growth: Array, scale: Blocks | None) -> Array:
    """Nielsen's rule. With `scale`, a refusal goes at once to the damping that it calls for."""
    relief = jnp.maximum(1 - (2 * jnp.minimum(trial.quality, 1) - 1) ** 3, MOST_RELIEF)
    damping *= jnp.where(trial.accepted, relief, growth)
    if scale is not None:
        needed = ratio(2 * trial.error, dot(trial.move, ot.mul(scale, trial.move)))
        raised = jnp.clip(needed, damping, MOST_GROWTH * damping)
        damping = jnp.where(trial.informed & ~trial.accepted, raised, damping)
    return jnp.clip(damping, eps_of(damping), MOST_DAMPING)


def next_growth(trial: Trial, growth: Array) -> Array:
    return jnp.where(trial.accepted, FIRST_GROWTH, jnp.minimum(2 * growth, MOST_GROWTH))


def next_beta(trial: Trial, beta: Array) -> Array:
    """The curvature that G showed over recent steps, beyond its Hessian."""
    if trial.local.model.G_quadratic:
        return beta
    needed = ratio(trial.surprise, dot(trial.shift, trial.shift))
    known = trial.informed & jnp.isfinite(needed)
    return jnp.maximum(jnp.where(known, needed, 0), beta / BETA_FADE)
