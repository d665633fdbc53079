"""Judge a trial point of the joint form: one function for each decision that follows from it."""

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._stationarity import Scales
from iadmmn_jax._util._trees import Blocks, all_finite, dot, eps_of, ratio, tmap, total
from iadmmn_jax.methods.adaptive._evaluation import Evaluation
from iadmmn_jax.methods.adaptive._feasible import magnitude, rounding

from ._dense import least_damping
from ._quadratic import Hessian, Quadratic, Step, Subproblem

LEAST_QUALITY = 1e-3  # almost any decrease is taken, as is usual for Levenberg-Marquardt
FIRST_DAMPING, MOST_DAMPING = 1e-3, 1e16
MOST_RELIEF = 0.1  # Nielsen's rule has 1/3; a very good model deserves a faster descent
FIRST_GROWTH, MOST_GROWTH = 2, 1e3  # the factor on the damping at a refusal, which doubles
NEWTON_ADVANTAGE = 0.3  # switch once Newton's error would be this share of Gauss-Newton's
CHORDS_FADE = 0.7  # a share of the chords that steps no longer show
MOST_BETA = 30  # times the natural one; more is left to the damping
BETA_FADE = 3  # curvature that G has stopped showing fades by this factor a step
_RESOLVED = 10  # times the rounding error: a change in the objective that can be believed
_NOISE_MARGIN = 4  # on one sample of the objective's noise
_LAST_DIGITS = 30  # roundings of x: over such a move, the model's only error is noise


class Trial:
    """The objective at a trial point, beside what the local model predicted for it."""

    def __init__(
        self, local: Quadratic, problem: Subproblem, step: Step, scales: Scales, noise: Array
    ) -> None:
        model, point = local.model, step.point
        there = Evaluation(model, point)
        self.local, self.there, self.problem, self.scales = local, there, problem, scales
        self.curvature, self.predicted = step.curvature, local.predicted_decrease(step)
        self.move, self.shift = ot.sub(point, local.x), ot.sub(there.h, local.h)
        self.defined = all_finite((there.F + there.G + model.f(point), point))
        self.finite = self.defined & all_finite(there.gradient)
        change = self._smooth_change()
        self.error = change - dot(local.gradient, self.move) - step.curvature / 2
        self.blur = _RESOLVED * _rounding_error(local, scales) + noise
        visible = (self.predicted > self.blur) | (jnp.abs(self.error) > self.blur)
        self.resolved = visible & (change != 0)
        self.informed = self.finite & self.resolved
        # What Newton's term omega . h'' adds to the objective over this move.
        linear = dot(ot.sub(local.gradient, local.F_gradient), self.move)
        self.bend = dot(local.multiplier, self.shift) - linear
        # The curvature that G showed over this move, beyond the model's without beta.
        turn = ot.sub(there.multiplier, local.multiplier)
        expected = local.W(problem.hessian._replace(beta=0 * problem.hessian.beta), self.shift)
        self.surprise = dot(ot.sub(turn, expected), self.shift)
        self.quality = self._gain_ratio()
        self.accepted = self.finite & (self.quality > LEAST_QUALITY)

    def _smooth_change(self) -> Array:
        """Where the values of F and G may underflow, the trapezoid rule stands in for them."""
        local, there = self.local, self.there
        slopes = dot(ot.add(local.multiplier, there.multiplier), self.shift)
        slopes += dot(ot.add(local.F_gradient, there.F_gradient), self.move)
        values = (there.F - local.F) + (there.G - local.G)
        return jnp.where(local.model.factor > 1, slopes / 2, values)

    def _gain_ratio(self) -> Array:
        """The decrease over the predicted one. Where rounding hides it, the gradients show it."""
        secant = dot(ot.sub(self.there.gradient, self.local.gradient), self.move)
        least = self.curvature / 2 + dot(self.move, ot.mul(self.problem.damping, self.move))
        return 1 - jnp.where(
            self.resolved | (self.predicted < -self.blur),
            ratio(self.error, self.predicted, jnp.inf),
            ratio((secant - self.curvature) / 2, least, jnp.inf),
        )


def _rounding_error(local: Quadratic, scales: Scales) -> Array:
    """That of the objective's sums, and the effect of rounding x and h."""
    of_x = total(tmap(lambda c, v: c * jnp.abs(v), scales.cancelling, local.x))
    of_h = total(tmap(lambda w, v: jnp.abs(w * v), local.multiplier, local.h))
    return rounding(2 * magnitude((local.F, local.f, local.G)) + of_x + of_h)


def next_noise(trial: Trial, noise: Array, wandering: Array) -> Array:
    """The objective's measured error.

    It shows when a step too short for the model to be wrong is refused; or when the residual is
    `wandering` upwards, and the step promises less than a few roundings of the objective.
    """
    local, scales = trial.local, trial.scales

    def is_long(move: Array, x: Array, curvature: Array, sensitivity: Array) -> Array:
        size = jnp.abs(x) + ratio(sensitivity, curvature)
        return jnp.abs(move) > _LAST_DIGITS * eps_of(x) * size

    short = total(tmap(is_long, trial.move, local.x, scales.curvature, scales.sensitivity)) == 0
    # A step too short to change x shows no error, so count at least the rounding of f and of x.
    eps, of_x = eps_of(noise), dot(tmap(jnp.abs, local.x), scales.sensitivity)
    sample = jnp.maximum(
        jnp.abs(trial.error), eps * (magnitude((local.F, local.G)) + eps * of_x / 4)
    )
    lost = ~trial.resolved & (trial.predicted < rounding(magnitude((local.F, local.G))))
    noisy = trial.finite & (~trial.accepted & short | trial.accepted & wandering & lost)
    outgrown = trial.accepted & (trial.predicted > _RESOLVED * noise)
    kept = jnp.where(outgrown, 0, noise)
    return jnp.where(noisy, jnp.maximum(noise, _NOISE_MARGIN * sample), kept)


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
    return jnp.clip(damping, least_damping(damping), MOST_DAMPING)


def next_growth(trial: Trial, growth: Array) -> Array:
    return jnp.where(trial.accepted, FIRST_GROWTH, jnp.minimum(2 * growth, MOST_GROWTH))


def next_beta(trial: Trial, beta: Array) -> Array:
    """The curvature that G showed over recent steps, beyond its Hessian."""
    if trial.local.model.G_quadratic:
        return beta
    work = ot.mul(trial.local.multiplier, trial.shift)
    needed = ratio(trial.surprise, dot(work, work))
    known = trial.informed & jnp.isfinite(needed)
    beta = jnp.maximum(jnp.where(known, needed, 0), beta / BETA_FADE)
    return jnp.minimum(beta, MOST_BETA * trial.local.natural_beta)


def next_chords(trial: Trial, chords: Array) -> Array:
    """The share of the chords' excess that would have made the model right about G."""
    needed = chords + ratio(
        trial.surprise, dot(trial.shift, ot.mul(trial.local.excess, trial.shift))
    )
    known = trial.informed & ~jnp.isnan(needed)
    return jnp.clip(jnp.where(known, needed, 0), CHORDS_FADE * chords, 1)


def next_hessian(trial: Trial) -> Hessian:
    beta, chords, newton = trial.problem.hessian
    return Hessian(
        next_beta(trial, beta), next_chords(trial, chords), takes_newton_step(trial, newton)
    )
