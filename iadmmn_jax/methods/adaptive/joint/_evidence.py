"""What a trial of the joint form tells the stopping test: noise, and infinite slopes."""

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._rounding import rounding
from iadmmn_jax._util._trees import Blocks, dot, eps_of, ratio, tmap, total

from ._test import Evidence
from ._trial import RESOLVED, Trial

_NOISE_MARGIN = 4  # on one sample of the objective's noise
_LAST_DIGITS = 30  # roundings of x: over such a move, the model's only error is noise
_TO_BOUNDARY = 0.999  # how far an entry may go towards a bound at which its slope is infinite


def after(evidence: Evidence, trial: Trial, start: Blocks, wandering: Array) -> Evidence:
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
    smooth = local.stakes.height
    sample = jnp.maximum(trial.noise, eps * (smooth + eps * of_x / 4))
    lost = ~trial.resolved & (trial.predicted < rounding(smooth))
    noisy = trial.finite & (~trial.accepted & short | trial.accepted & wandering & lost)
    outgrown = trial.accepted & (trial.predicted > RESOLVED * noise)
    kept = jnp.where(outgrown, 0, noise)
    return jnp.where(noisy, jnp.maximum(noise, _NOISE_MARGIN * sample), kept)
