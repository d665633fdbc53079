"""Where Newton's steps jam against the bounds, the rows give way to a quadratic penalty.

The penalty then stiffens each time that its problem is solved. Either the violation falls, and the
rows are hard again, or the objective is dwarfed at a point where the violation is stationary.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._stopping._goal import default_tolerance
from iadmmn_jax._util._trees import eps_of, ratio

_LONG_STEP = 0.3  # of the linearised violation, which such a step removes
_ENOUGH_FALL = 0.9  # of the violation since the last sign of progress
_JAMMED_STEPS = 8  # in a row
_WITH_GAIN = 0.1  # the count of one that still lowers the objective; such runs mostly recover
_RAISE = 100  # of the penalty
_RESTORED = 0.1  # of the violation at which the steps jammed
_SOLVED = 0.01  # of the penalty: the most that may be left to gain


class Restoration(NamedTuple):
    weight: Array  # of the penalty, in the program's units; 0 while the rows are hard
    target: Array  # the violation at which they are hard again
    jammed: Array  # short steps in a row
    mark: Array  # the violation before them

    @classmethod
    def none(cls, zero: Array) -> "Restoration":
        return cls(zero, zero + jnp.inf, zero, zero + jnp.inf)

    @property
    def active(self) -> Array:
        return self.weight > 0

    def raised(self, penalty: Array) -> Array:
        """What this `penalty` will be once it is raised."""
        return _RAISE * penalty

    def is_blocked(self, violation: Array, progress: Array) -> Array:
        """Whether a step has removed little of the violation of hard rows."""
        return ~self.active & (violation > 0) & (progress < _LONG_STEP)

    def dwarfs(self, penalty: Array, objective: Array) -> Array:
        return self.active & (penalty * default_tolerance(penalty.dtype) ** 0.5 > objective)

    def is_stationary(self, penalty: Array, gap: Array, lag: Array) -> Array:
        """`lag` is what the slope and the rows' residuals are worth."""
        return (gap < _SOLVED * penalty) & (lag < _SOLVED**2 * penalty)

    def after(
        self,
        violation: Array,
        progress: Array,
        gained: Array,
        penalty: Array,
        left: Array,
        entries: int,
    ) -> "Restoration":
        """`violation` is 0 at a feasible point, and `left` is what a step may gain.

        The first penalty makes the violation cost far more than a move of all the `entries`.
        """
        slow = self.is_blocked(violation, progress) & (violation > _ENOUGH_FALL * self.mark)
        counted = jnp.where(gained, self.jammed + _WITH_GAIN, self.jammed + 1)
        jammed = jnp.where(slow, counted, 0)
        begins = jammed >= _JAMMED_STEPS
        first = _RAISE * jnp.clip(ratio(entries, violation**2), 1, eps_of(violation) ** -0.5)
        stiffer = jnp.where(left < _SOLVED * penalty, _RAISE, 1) * self.weight
        weight = jnp.where(begins, first, jnp.where(violation > self.target, stiffer, 0))
        target = jnp.where(begins, _RESTORED * jnp.minimum(violation, self.target), self.target)
        return Restoration(
            weight, target, jnp.where(begins, 0, jammed), jnp.where(slow, self.mark, violation)
        )
