"""The penalty beta of the alternating form, and the trust radius of its y step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._trees import ratio
from iadmmn_jax.methods.adaptive.alternating._loss import Loss

from ._safeguard import Safeguard
from ._tuning import Tuning

_MOST_FALL, _MOST_RISE = 6, 3  # of beta at one check, which the multiplier can still follow
_LEAST_DISTANCE = 0.3  # of the size of y, so that y can still move once the slope is small
_MOST_CAUTION = 20
_RESTART_FACTOR, _MOST_POWERS = 3, 4  # on beta, raised to the number of restarts in a row


def _natural_beta(loss: Loss, quadratic: bool, tuning: Tuning) -> Array:
    """For a quadratic G, its curvature makes the steps alternating least squares."""
    floor = loss.mean_curvature * (1 if quadratic else tuning.curvature_share)
    return jnp.maximum(tuning.multiplier_margin * ratio(loss.slope, loss.y_size, jnp.inf), floor)


def _trust_radius(loss: Loss, quadratic: bool, tuning: Tuning) -> Array:
    """How far one Newton step may move an entry of y."""
    distance = ratio(loss.slope, loss.mean_curvature, jnp.inf)
    radius = tuning.radius * jnp.maximum(distance, _LEAST_DISTANCE * loss.y_size)
    return jnp.where(quadratic, jnp.inf, radius)


class Penalty(NamedTuple):
    beta: Array
    L_G: Array  # given, or the most curvature met so far
    trust_radius: Array
    caution: Array  # a factor on beta that grows with each rise of the objective, and fades

    @classmethod
    def first(cls, view: LowRank, loss: Loss, tuning: Tuning) -> "Penalty":
        quadratic, curved = view.quadratic, loss.peak_curvature > 0
        flat = ratio(loss.slope, loss.y_size, 1)
        L_G = jnp.where(curved, loss.peak_curvature, jnp.where(flat > 0, flat, 1))
        highest = L_G if quadratic else jnp.where(curved, tuning.first_share * L_G, L_G)
        beta = jnp.minimum(_natural_beta(loss, quadratic, tuning), highest)
        beta = jnp.where(beta > 0, beta, L_G)
        return cls(beta, L_G, _trust_radius(loss, quadratic, tuning), view.model.scalar(1))

    def with_caution(self, setback: Array, tuning: Tuning) -> "Penalty":
        caution = jnp.where(setback, self.caution * tuning.caution, self.caution**tuning.memory)
        return self._replace(caution=jnp.minimum(caution, _MOST_CAUTION))

    def after(
        self, view: LowRank, loss: Loss, restart: Array, safeguard: Safeguard, tuning: Tuning
    ) -> "Penalty":
        quadratic = view.quadratic
        L_G = jnp.where(restart, self.L_G, jnp.maximum(self.L_G, loss.peak_curvature))
        wanted = self.caution * jnp.minimum(_natural_beta(loss, quadratic, tuning), L_G)
        if quadratic:  # only the extrapolation can have made the objective rise
            wanted = jnp.minimum(wanted, L_G)
        powers = jnp.minimum(safeguard.failures, _MOST_POWERS).astype(view.model.dtype)
        raised = self.beta * view.model.scalar(_RESTART_FACTOR) ** powers
        if view.model.traced.L_G is None and not quadratic:  # the estimate may have been too low
            L_G = jnp.where(restart, jnp.maximum(L_G, raised / 2), L_G)
        usual = jnp.clip(wanted, self.beta / _MOST_FALL, self.beta * _MOST_RISE)
        radius = jnp.where(restart, self.trust_radius, _trust_radius(loss, quadratic, tuning))
        beta = jnp.where(safeguard.majorises, L_G, jnp.where(restart, raised, usual))
        return Penalty(beta, L_G, radius, self.caution)
