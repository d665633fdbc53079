"""How far inside its bounds a linear or quadratic program starts.

An infeasible start must be as large as the solution, or its steps jam against the bounds. A short
first predictor shows by how much it is not.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ._barrier import CENTRAL, Barrier, Point

_CRAMPED = 0.1  # a predictor that can go less than this share of its way shows too small a start
_MOST_GROWTH = 1e3  # in one try; more costs float32 its digits
_TRIES = 2


class Room(NamedTuple):
    primal: Array  # the distance from a bound, in lengths
    dual: Array  # a bound's force, in the program's units
    tries: Array  # that are left

    @classmethod
    def first(cls, one: Array, cold: bool) -> Self:
        return cls(one, one, jnp.int32(_TRIES if cold else 0))

    def is_cramped(self, primal: Array, dual: Array) -> Array:
        """By the shares of the predictor that the bounds allow."""
        return (self.tries > 0) & (jnp.minimum(primal, dual) < _CRAMPED)

    def enlarged(self, primal: Array, dual: Array, central: bool) -> "Room":
        """Where the first start was not `central`, the next is just that."""
        grows = central | (self.tries < _TRIES)
        primal, dual = (
            jnp.where(grows, jnp.maximum(v, 1 / _MOST_GROWTH), 1) for v in (primal, dual)
        )
        return Room(self.primal / primal, self.dual / dual, self.tries - 1)

    def settled(self) -> "Room":
        return self._replace(tries=jnp.zeros_like(self.tries))

    def start(self, barrier: Barrier, values: Array) -> Point:
        mu = barrier.units.cost * self.primal * self.dual
        push = CENTRAL._replace(of_length=self.primal)
        return barrier.start(values, barrier.central_multipliers(values), mu, push)
