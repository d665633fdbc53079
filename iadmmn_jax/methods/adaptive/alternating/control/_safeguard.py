"""The alternating form's safeguard. A restart goes back to the best point, with a larger beta."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_LARGE_RISE = 0.1  # of all that the run has gained; a smaller rise is usual for an ADMM
_MOST_IDLE_CHECKS = 8
RESTARTS = 12  # after this many, each step minimises an upper bound on the objective
_MOST_RESTARTS = 3 * RESTARTS
_NEW_SCALE = 3  # after the objective falls by this factor, earlier restarts no longer count


class Progress(NamedTuple):
    """The objective at a check."""

    objective: Array
    change: Array  # since the last check
    excess: Array  # over the best so far; infinite where the objective is not finite

    @property
    def rose(self) -> Array:
        return ~(self.change <= 0)

    @property
    def behind(self) -> Array:
        return self.excess > 0


class Safeguard(NamedTuple):
    idle: Array  # checks since the last best point
    failures: Array  # restarts since then
    restarts: Array
    first_objective: Array
    milestone: Array  # the objective when the restarts were last forgotten

    @classmethod
    def first(cls, objective: Array) -> "Safeguard":
        zero = jnp.int32(0)
        return cls(zero, zero, zero, objective, objective)

    @property
    def majorises(self) -> Array:
        return self.restarts >= RESTARTS

    @property
    def exhausted(self) -> Array:
        return self.restarts >= _MOST_RESTARTS

    def must_restart(self, progress: Progress) -> Array:
        gained = jnp.maximum(self.first_objective - progress.objective, 0)
        large_rise = progress.rose & (progress.excess > _LARGE_RISE * gained)
        lost = progress.behind & (self.idle >= _MOST_IDLE_CHECKS)
        return jnp.isinf(progress.excess) | large_rise | lost

    def _forgets_restarts(self, progress: Progress) -> Array:
        objective = progress.objective
        return ~progress.behind & (objective > 0) & (_NEW_SCALE * objective < self.milestone)

    def after(self, progress: Progress) -> "Safeguard":
        restart, forgets = self.must_restart(progress), self._forgets_restarts(progress)
        return self._replace(
            idle=jnp.where(progress.behind & ~restart, self.idle + 1, 0),
            failures=jnp.where(progress.behind, self.failures, 0) + restart,
            restarts=jnp.where(forgets, 0, self.restarts + restart),
            milestone=jnp.where(forgets, progress.objective, self.milestone),
        )
