"""The inertia of the alternating form: the share of the move between two checks that x repeats."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._model import Model
from iadmmn_jax._util._trees import ratio

from ._safeguard import Progress

_LEAST, _MOST = 0.2, 0.9
_CUT, _RECOVERY = 0.6, 1.05  # a rise undoes ten checks of recovery
_RAMP = 0.5  # gained at each check after a restart


class Inertia(NamedTuple):
    limit: Array  # the most that the next extrapolation may take
    streak: Array  # checks since the objective last rose
    change: Array  # of the objective, at the last check

    @classmethod
    def first(cls, model: Model) -> "Inertia":
        return cls(model.scalar(_MOST), jnp.int32(0), model.scalar(-jnp.inf))

    def after(self, progress: Progress, retreat: Array) -> tuple["Inertia", Array]:
        """The next state, and how far to extrapolate."""
        streak = jnp.where(progress.rose | retreat, 0, self.streak + 1)
        limit = jnp.minimum(self.limit * jnp.where(progress.rose, _CUT, _RECOVERY), _MOST)
        alpha = jnp.clip(_RAMP * (streak - 1).astype(limit.dtype), 0, limit)
        # While the objective's gains shrink fast, there is no slow direction to push along.
        alpha = jnp.minimum(alpha, jnp.sqrt(ratio(jnp.abs(progress.change), jnp.abs(self.change))))
        change = jnp.where(retreat, self.change, progress.change)
        return Inertia(jnp.maximum(limit, _LEAST), streak, change), alpha
