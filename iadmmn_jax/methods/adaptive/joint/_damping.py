"""The damping of the joint form's steps: Levenberg-Marquardt's, by Nielsen's rule."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._dense import Dense
from iadmmn_jax._local._quadratic import Hessian, Quadratic, Subproblem
from iadmmn_jax._local.solvers._conjugate_gradients import Negligible
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._trees import Blocks, dot, eps_of, fill, ratio, tmap

from ._trial import Trial

_FIRST, _MOST = 1e-3, 1e16  # of mu
_MOST_RELIEF = 0.1  # Nielsen's rule has 1/3; a very good model deserves a faster descent
_FIRST_GROWTH, _MOST_GROWTH = 2, 1e3  # the factor on mu at a refusal, which doubles
_FADE = 0.7  # what a step keeps of the larger curvature that earlier steps met
_MOST_SECOND_ORDER = 100  # times the Gauss-Newton curvature; less is left to mu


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
