"""What the joint form learns from a trial point: whether to take it, and how to step next.

The damping is Levenberg-Marquardt's, by Nielsen's rule.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._dense import Dense
from iadmmn_jax._local._evaluation import Evaluation
from iadmmn_jax._local._quadratic import Hessian, Quadratic, Step, Subproblem
from iadmmn_jax._local._scales import Scales
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._conjugate_gradients import Negligible
from iadmmn_jax._util._rounding import magnitude, rounding, trapezoid
from iadmmn_jax._util._trees import Blocks, all_finite, dot, eps_of, fill, ratio, tmap, total

from ._test import Evidence

RESOLVED = 10  # times the rounding error: a change in the objective that can be believed
_LEAST_GAIN_RATIO = 1e-3  # almost any decrease is taken, as is usual for Levenberg-Marquardt

_FIRST, _MOST = 1e-3, 1e16  # of mu
_MOST_RELIEF = 0.1  # Nielsen's rule has 1/3; a very good model deserves a faster descent
_FIRST_GROWTH, _MOST_GROWTH = 2, 1e3  # the factor on mu at a refusal, which doubles
_FADE = 0.7  # what a step keeps of the larger curvature that earlier steps met
_MOST_SECOND_ORDER = 100  # times the Gauss-Newton curvature; less is left to mu

_NEWTON_ADVANTAGE = 0.3  # switch once Newton's error would be this share of Gauss-Newton's
_IRLS_FADE = 0.7  # what a step keeps of a share of the IRLS weights that it no longer shows

_NOISE_MARGIN = 4  # on one sample of the objective's noise
_LAST_DIGITS = 30  # roundings of x: over such a move, the model's only error is noise
_TO_BOUNDARY = 0.999  # how far an entry may go towards a bound at which its slope is infinite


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


class Damping(NamedTuple):
    """The model's Hessian gets  mu diag(scale)."""

    mu: Array
    growth: Array  # the factor on mu at the next refusal
    scale: Blocks

    @classmethod
    def first(cls, model: Reduced, x: Blocks) -> "Damping":
        return cls(model.scalar(_FIRST), model.scalar(_FIRST_GROWTH), fill(x, 0))

    @property
    def exhausted(self) -> Array:
        return self.mu >= _MOST

    def rescaled(self, change: Array) -> "Damping":
        return self._replace(scale=ot.scale(change, self.scale))

    def with_curvature(self, diagonal: Blocks) -> "Damping":
        """Remembering larger curvature keeps an entry from running off as its column vanishes."""

        def entry(new: Array, old: Array) -> Array:
            return jnp.clip(_FADE * old, new, jnp.where(new > 0, new / eps_of(new), jnp.inf))

        return self._replace(scale=tmap(entry, diagonal, self.scale))

    def subproblem(self, local: Quadratic, hessian: Hessian) -> Subproblem:
        scale = local.positive(self.scale)

        def entry(d: Array, second: Array) -> Array:
            # Where h bends far more than it slopes, a Gauss-Newton step would throw the entry away.
            missed = jnp.where(hessian.newton, 0, jnp.maximum(second - _MOST_SECOND_ORDER * d, 0))
            return self.mu * d + missed

        return Subproblem(
            hessian=hessian,
            damping=tmap(entry, scale, local.second_order),
            steps=tmap(lambda d: 1 / ((1 + self.mu) * d), scale),
            undamped=jnp.bool_(False),
            negligible=Negligible(*[local.model.scalar(0)] * 2),
        )

    def after(self, trial: Trial) -> "Damping":
        relief = jnp.maximum(1 - (2 * jnp.minimum(trial.gain_ratio, 1) - 1) ** 3, _MOST_RELIEF)
        mu = self.mu * jnp.where(trial.accepted, relief, self.growth)
        if not trial.local.is_matrix:  # a refusal wastes many products, so mu may jump
            needed = ratio(2 * trial.error, dot(trial.move, ot.mul(self.scale, trial.move)))
            raised = jnp.clip(needed, mu, _MOST_GROWTH * mu)
            mu = jnp.where(trial.informed & ~trial.accepted, raised, mu)
        growth = jnp.where(
            trial.accepted, _FIRST_GROWTH, jnp.minimum(2 * self.growth, _MOST_GROWTH)
        )
        return Damping(jnp.clip(mu, Dense.least_damping(mu), _MOST), growth, self.scale)

    def eased(self, wanted: Array) -> "Damping":
        """Without what noise has added near a minimum."""
        return self._replace(mu=jnp.where(wanted, jnp.minimum(self.mu, _FIRST), self.mu))

    def restarted(self) -> "Damping":
        return self._replace(mu=jnp.maximum(self.mu, _FIRST), scale=fill(self.scale, 0))

    def for_stiffer(self, factor: Array) -> "Damping":
        """About the same damping, once some of the curvature has grown by `factor`."""
        mu = jnp.minimum(self.mu, 1) / factor
        return self._replace(mu=jnp.maximum(mu, Dense.least_damping(mu)))


def first_hessian(model: Reduced) -> Hessian:
    return Hessian(irls=model.scalar(1), newton=jnp.bool_(False))


def hessian_after(trial: Trial) -> Hessian:
    """Which Hessian the next model takes."""
    irls, newton = trial.problem.hessian
    return Hessian(_irls_share(trial, irls), _takes_newton_step(trial, newton))


def _takes_newton_step(trial: Trial, took_one: Array) -> Array:
    """Newton's term omega . h'' is on while it predicts better."""
    local = trial.local
    linear = dot(ot.sub(local.gradient, local.F_gradient), trial.move)
    added, error = dot(local.multiplier, trial.shift) - linear, jnp.abs(trial.error)
    misled = trial.resolved & (jnp.abs(trial.error + added) < error)
    would_help = jnp.abs(trial.error - added) < _NEWTON_ADVANTAGE * error
    return jnp.where(took_one, trial.finite & ~misled, trial.informed & trial.accepted & would_help)


def _irls_share(trial: Trial, share: Array) -> Array:
    """The share of the IRLS weights' excess that would have made the model right about G."""
    local, shift = trial.local, trial.shift
    shown = ot.sub(trial.there.multiplier, local.multiplier)
    missed = dot(ot.sub(shown, local.W(trial.problem.hessian, shift)), shift)
    needed = share + ratio(missed, dot(shift, ot.mul(local.excess, shift)))
    known = trial.informed & ~jnp.isnan(needed)
    return jnp.clip(jnp.where(known, needed, 0), _IRLS_FADE * share, 1)


def evidence_after(evidence: Evidence, trial: Trial, start: Blocks, wandering: Array) -> Evidence:
    """What a trial tells the stopping test: noise, and infinite slopes."""
    noise = _noise(trial, evidence.noise, _is_short(trial, start), wandering)
    evidence = evidence._replace(noise=noise)
    if not trial.local.constrained:
        return evidence
    infinite = tmap(lambda g: trial.defined & ~jnp.isfinite(g), trial.there.gradient)
    return evidence._replace(steep=tmap(jnp.logical_or, evidence.steep, infinite))


def short_of_bounds(point: Blocks, x: Blocks, evidence: Evidence) -> Blocks:
    def entry(to: Array, v: Array, steep: Array) -> Array:
        return jnp.where(steep, to + (1 - _TO_BOUNDARY) * (v - to), to)

    return tmap(entry, point, x, evidence.steep)


def _is_short(trial: Trial, start: Blocks) -> Array:
    """Whether each entry moves by last digits: its own, or those that others bring into its rows.

    An offset in the data makes the latter so large that h would bend. So no move may exceed the
    root of a rounding of its own entry, unless that has never left 0.
    """

    def is_long(move: Array, x: Array, first: Array, curvature: Array, sensitivity: Array) -> Array:
        digits = _LAST_DIGITS * eps_of(x) * (jnp.abs(x) + ratio(sensitivity, curvature))
        straight = eps_of(x) ** 0.5 * jnp.maximum(jnp.abs(x), jnp.abs(first))
        at_zero = (first == 0) & (jnp.abs(x) <= digits)
        return jnp.abs(move) > jnp.where(at_zero, digits, jnp.minimum(digits, straight))

    x, scales = trial.local.x, trial.scales
    return total(tmap(is_long, trial.move, x, start, scales.curvature, scales.sensitivity)) == 0


def _noise(trial: Trial, noise: Array, short: Array, wandering: Array) -> Array:
    """The objective's measured error.

    It shows when a step too `short` for the model to be wrong is refused; or when the residual is
    `wandering` upwards, and the step promises less than a few roundings of the objective.
    """
    local, scales = trial.local, trial.scales
    # A step too short to change x shows no error, so count at least the rounding of f and of x.
    eps, of_x = eps_of(noise), dot(tmap(jnp.abs, local.x), scales.sensitivity)
    smooth = local.magnitudes.height
    sample = jnp.maximum(trial.noise, eps * (smooth + eps * of_x / 4))
    lost = ~trial.resolved & (trial.predicted < rounding(smooth))
    noisy = trial.finite & (~trial.accepted & short | trial.accepted & wandering & lost)
    outgrown = trial.accepted & (trial.predicted > RESOLVED * noise)
    kept = jnp.where(outgrown, 0, noise)
    return jnp.where(noisy, jnp.maximum(noise, _NOISE_MARGIN * sample), kept)
