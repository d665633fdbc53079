"""The penalty beta of the alternating form, and the trust radius of its y step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._model import Model
from iadmmn_jax._util._trees import ratio
from iadmmn_jax.methods.published._conditions import default_beta

from ._safeguard import Safeguard

# beta. A lower one takes longer steps, so it is as low as stability allows.
MULTIPLIER_MARGIN = 1.25  # keeps the multiplier's shift of the target smaller than y itself
CURVATURE_SHARE = 0.5  # of G's mean curvature; below it the over-relaxed steps oscillate
FIRST_SHARE = 0.1  # of L_G: a fitted loss is far flatter than L_G, so start low
MOST_FALL, MOST_RISE = 6, 3  # factors at one check, which the multiplier can still follow

# The Newton step on y. The curvature is taken to hold over the distance slope / curvature.
RADIUS_MARGIN = 1.5
LEAST_RADIUS = 0.3  # of the size of y, so that y can still move once the slope is small

CAUTION_GROWTH, MOST_CAUTION = 1.3, 20  # the factor on beta at each rise, and on all rises
RETREAT_FACTOR, MOST_POWERS = 3, 4  # on beta, raised to the number of retreats in a row


class Loss(NamedTuple):
    """G around the current point, per entry of y."""

    y_size: Array
    slope: Array
    mean_curvature: Array
    peak_curvature: Array

    def natural_beta(self, quadratic: bool) -> Array:
        """For a quadratic G, its curvature makes the steps alternating least squares."""
        floor = self.mean_curvature * (1 if quadratic else CURVATURE_SHARE)
        return jnp.maximum(MULTIPLIER_MARGIN * ratio(self.slope, self.y_size, jnp.inf), floor)

    def trust_radius(self, quadratic: bool) -> Array:
        """How far one Newton step may move an entry of y."""
        distance = ratio(self.slope, self.mean_curvature, jnp.inf)
        radius = RADIUS_MARGIN * jnp.maximum(distance, LEAST_RADIUS * self.y_size)
        return jnp.where(quadratic, jnp.inf, radius)


class Penalty(NamedTuple):
    beta: Array
    L_G: Array  # given, or the most curvature met so far
    trust_radius: Array
    caution: Array  # a factor on beta that grows with each rise of the objective

    @classmethod
    def first(cls, model: Model, loss: Loss) -> "Penalty":
        quadratic, curved = model.G_quadratic, loss.peak_curvature > 0
        flat = ratio(loss.slope, loss.y_size, 1)
        L_G = jnp.where(curved, loss.peak_curvature, jnp.where(flat > 0, flat, 1))
        highest = L_G if quadratic else jnp.where(curved, FIRST_SHARE * L_G, L_G)
        beta = jnp.minimum(loss.natural_beta(quadratic), highest)
        beta = jnp.where(beta > 0, beta, L_G)
        return cls(beta, L_G, loss.trust_radius(quadratic), model.scalar(1))

    def with_caution(self, setback: Array, forget: Array) -> "Penalty":
        caution = jnp.minimum(self.caution * jnp.where(setback, CAUTION_GROWTH, 1), MOST_CAUTION)
        return self._replace(caution=jnp.where(forget, 1, caution))

    def after(self, model: Model, loss: Loss, retreat: Array, safeguard: Safeguard) -> "Penalty":
        quadratic, published = model.G_quadratic, safeguard.takes_published_steps
        L_G = jnp.where(retreat, self.L_G, jnp.maximum(self.L_G, loss.peak_curvature))
        wanted = self.caution * jnp.minimum(loss.natural_beta(quadratic), L_G)
        if quadratic:  # only the extrapolation can have made the objective rise
            wanted = jnp.minimum(wanted, L_G)
        powers = jnp.minimum(safeguard.failures, MOST_POWERS).astype(model.dtype)
        raised = self.beta * model.scalar(RETREAT_FACTOR) ** powers
        if model.bound.L_G is None and not quadratic:  # the estimate may have been too low
            L_G = jnp.where(retreat, jnp.maximum(L_G, raised / 2), L_G)
        usual = jnp.clip(wanted, self.beta / MOST_FALL, self.beta * MOST_RISE)
        proven = default_beta(model.coupling, L_G, 1.0, 1.0)
        return self._replace(
            beta=jnp.where(published, proven, jnp.where(retreat, raised, usual)),
            L_G=L_G,
            trust_radius=jnp.where(retreat, self.trust_radius, loss.trust_radius(quadratic)),
        )
