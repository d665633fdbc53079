"""The parameters of the alternating form's steps. Each rule has its own state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._model import Model

from ._loss import Loss
from ._penalty import Penalty
from ._push import Push
from ._safeguard import Progress, Safeguard
from ._tuning import Tuning


class Control(NamedTuple):
    penalty: Penalty
    push: Push
    safeguard: Safeguard

    @classmethod
    def first(cls, model: Model, penalty: Penalty, objective: Array) -> "Control":
        return cls(penalty, Push.first(model), Safeguard.first(objective))

    @property
    def beta(self) -> Array:
        return self.penalty.beta

    def relaxation(self, steps: Array, tuning: Tuning) -> Array:
        """The over-relaxation of the multiplier step."""
        return self._ramped(tuning.relaxation, steps, tuning)

    def stretch(self, steps: Array, tuning: Tuning) -> Array:
        """The over-relaxation of the block steps."""
        return self._ramped(tuning.stretch, steps, tuning)

    def _ramped(self, whole: Array, steps: Array, tuning: Tuning) -> Array:
        """From 1 at the first step to `whole`, and back towards 1 with each retreat."""
        dtype, safeguard = self.beta.dtype, self.safeguard
        share = jnp.minimum(steps.astype(dtype) / tuning.ramp, 1)
        share /= 1 + safeguard.retreats.astype(dtype)
        return jnp.where(safeguard.majorises, 1, 1 + share * (whole - 1))

    def after(
        self, model: Model, loss: Loss, progress: Progress, tuning: Tuning
    ) -> tuple["Control", Array]:
        """The next control, and how far to extrapolate."""
        retreat, safeguard = self.safeguard.must_retreat(progress), self.safeguard.after(progress)
        setback = progress.rose | retreat
        penalty = self.penalty.with_caution(setback, tuning)
        push = self.push.after(progress, setback, tuning)
        control = Control(penalty.after(model, loss, retreat, safeguard, tuning), push, safeguard)
        return control, jnp.where(setback | safeguard.majorises, 0, tuning.inertia * push.level)
