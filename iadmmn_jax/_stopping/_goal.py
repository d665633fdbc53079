"""What the stopping test measures against, and what it reports."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._trees import Blocks


class Residuals(NamedTuple):
    """Scaled norms of chi + J' omega, of grad G(y) + B' omega, and of h(x) + B y."""

    stationarity_x: Array
    stationarity_y: Array
    feasibility: Array

    @property
    def worst(self) -> Array:
        return jnp.maximum(jnp.maximum(self.stationarity_x, self.stationarity_y), self.feasibility)

    def with_failure(self, residual: Array) -> "Residuals":
        """A further condition on x shows in `stationarity_x`."""
        return self._replace(stationarity_x=jnp.maximum(self.stationarity_x, residual))


class Goal(NamedTuple):
    tol: Any
    start: Blocks
    first_objective: Array  # NaN at the first check


def default_tolerance(dtype: Any) -> float:
    return 1e-4 if dtype == jnp.float32 else 1e-8


def floor_weight(dtype: Any) -> float:
    """theta: the share of the point's own size in each scale, for problems whose terms all vanish.

    Times the default tolerance, it is some roundings of x.
    """
    return 1e-2 if dtype == jnp.float32 else 1e-3
