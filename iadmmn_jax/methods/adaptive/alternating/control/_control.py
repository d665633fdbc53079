"""The parameters of the alternating form's steps. Each rule has its own state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._model import Model
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax.methods.adaptive.alternating._loss import Loss
from iadmmn_jax.methods.adaptive.alternating.steps._newton_step import Reins

from ._extrapolation import Extrapolation
from ._penalty import Penalty
from ._safeguard import Progress, Safeguard
from ._tuning import Tuning
from ._weights import Weights


class Control(NamedTuple):
    penalty: Penalty
    extrapolation: Extrapolation
    safeguard: Safeguard
    weights: Weights
    newton: Array  # the steps up to the next check are Newton's

    @classmethod
    def first(cls, model: Model, penalty: Penalty, objective: Array, weights: Weights) -> "Control":
        return cls(
            penalty,
            Extrapolation.first(model),
            Safeguard.first(objective),
            weights,
            jnp.bool_(False),
        )

    @property
    def beta(self) -> Array:
        return self.penalty.beta

    def relaxation(self, steps: Array, tuning: Tuning) -> Array:
        """The over-relaxation of the multiplier step."""
        return self._ramped(tuning.relaxation, steps, tuning)

    def block_relaxation(self, steps: Array, tuning: Tuning) -> Array:
        """The over-relaxation of the block steps."""
        return self._ramped(tuning.block_relaxation, steps, tuning)

    def reins(self, steps: Array, tuning: Tuning) -> Reins:
        """For Newton steps. If they themselves have failed, they turn wholly careful."""
        boldness = jnp.where(self.safeguard.failures > 1, 0, self.boldness)
        relaxation = 1 + boldness * self._ramp(steps, tuning) * (tuning.newton_relaxation - 1)
        return Reins(relaxation, self.penalty.trust_radius, boldness)

    @property
    def boldness(self) -> Array:
        """It falls from 1 with each restart."""
        share = 1 / (1 + self.safeguard.restarts.astype(self.beta.dtype))
        return jnp.where(self.safeguard.majorises, 0, share)

    def _ramp(self, steps: Array, tuning: Tuning) -> Array:
        return jnp.minimum(steps.astype(self.beta.dtype) / tuning.ramp, 1)

    def _ramped(self, whole: Array, steps: Array, tuning: Tuning) -> Array:
        """From 1 at the first step to `whole`, and back towards 1 with each restart."""
        return 1 + self.boldness * self._ramp(steps, tuning) * (whole - 1)

    def forgiven(self) -> "Control":
        """The first steps take the curvature at the start, so their failure foretells nothing."""
        return self._replace(
            penalty=self.penalty._replace(caution=jnp.ones_like(self.beta)),
            safeguard=self.safeguard._replace(restarts=jnp.int32(0)),
        )

    def after(
        self, view: LowRank, loss: Loss, progress: Progress, tuning: Tuning
    ) -> tuple["Control", Array]:
        """The next control, and how far to extrapolate."""
        restart, safeguard = self.safeguard.must_restart(progress), self.safeguard.after(progress)
        setback = progress.rose | restart
        penalty = self.penalty.with_caution(setback, tuning)
        extrapolation = self.extrapolation.after(progress, setback, tuning)
        penalty = penalty.after(view, loss, restart, safeguard, tuning)
        control = self._replace(penalty=penalty, extrapolation=extrapolation, safeguard=safeguard)
        return control, jnp.where(
            setback | safeguard.majorises, 0, tuning.inertia * extrapolation.level
        )
