"""How far the alternating form extrapolates: not while it converges fast, fully once it creeps.

Extrapolating makes a fast run oscillate, and carries a slow one along its valley.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._model import Model
from iadmmn_jax._util._trees import ratio

from ._safeguard import Progress
from ._tuning import Tuning

_FULL = 0.9


class Extrapolation(NamedTuple):
    level: Array  # from 0 to 1
    change: Array  # of the objective, at the last check

    @classmethod
    def first(cls, model: Model) -> "Extrapolation":
        return cls(model.scalar(0), model.scalar(-jnp.inf))

    @property
    def is_full(self) -> Array:
        """Whether the gains have hardly shrunk for several checks."""
        return self.level > _FULL

    def after(self, progress: Progress, setback: Array, tuning: Tuning) -> "Extrapolation":
        """The level goes towards what the last two gains ask for, and halves after a setback."""
        rate = ratio(jnp.abs(progress.change), jnp.abs(self.change))
        creep = jnp.clip((rate - tuning.creep) / (1 - tuning.creep), 0, 1)
        level = jnp.where(
            setback, self.level / 2, self.level + tuning.extrapolation_move * (creep - self.level)
        )
        return Extrapolation(level, jnp.where(setback, self.change, progress.change))
