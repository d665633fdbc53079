"""The parameters of the alternating form's steps. Each rule has its own state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._model import Model

from ._inertia import Inertia
from ._penalty import Loss, Penalty
from ._safeguard import Progress, Safeguard

# Over-relaxation. The first steps are long, and over-relaxing them fully overshoots.
FIRST_RELAXATION, RELAXATION_GROWTH, RELAXATION = 1.3, 0.02, 1.6  # of the multiplier step
STRETCH, STRETCH_FROM_STEP = 1.3, 5  # of the block steps


class Control(NamedTuple):
    penalty: Penalty
    inertia: Inertia
    safeguard: Safeguard

    @classmethod
    def first(cls, model: Model, penalty: Penalty, objective: Array) -> "Control":
        return cls(penalty, Inertia.first(model), Safeguard.first(objective))

    @property
    def beta(self) -> Array:
        return self.penalty.beta

    def relaxation(self, steps: Array) -> Array:
        """The over-relaxation of the multiplier step."""
        growth = RELAXATION_GROWTH * steps.astype(self.beta.dtype)
        return jnp.minimum(FIRST_RELAXATION + growth, RELAXATION)

    def stretch(self, steps: Array) -> Array:
        """The over-relaxation of the block steps."""
        stretch = 1 + (STRETCH - 1) / (1 + self.safeguard.retreats.astype(self.beta.dtype))
        plain = self.safeguard.takes_published_steps | (steps < STRETCH_FROM_STEP)
        return jnp.where(plain, 1, stretch)

    def after(self, model: Model, loss: Loss, progress: Progress) -> tuple["Control", Array]:
        """The next control, and how far to extrapolate."""
        retreat, safeguard = self.safeguard.must_retreat(progress), self.safeguard.after(progress)
        forget = self.safeguard.forgets_setbacks(progress)
        penalty = self.penalty.with_caution(progress.rose | retreat, forget)
        inertia, alpha = self.inertia.after(progress, retreat)
        control = Control(penalty.after(model, loss, retreat, safeguard), inertia, safeguard)
        return control, jnp.where(safeguard.takes_published_steps, 0, alpha)
