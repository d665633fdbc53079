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
    unread: Any = False  # nobody reads this check, so a point that is still gaining needs no test
    steps: Any = 0  # that the run has taken
    # False for a member of a batch that has ended, and only waits for the others.
    wanted: Any = True


def still_gaining(gain: Array, objective: Array, first_objective: Array, tol: Any) -> Array:
    """Whether the objective fell too far since the last check for a test to be worth its cost.

    What is left to gain at a point that passes goes with tol squared. `objective` is a magnitude.
    """
    tol = jnp.maximum(tol, default_tolerance(gain.dtype))
    return jnp.isfinite(gain) & (gain > tol**1.25 * objective + tol**2 * jnp.abs(first_objective))


def default_tolerance(dtype: Any) -> float:
    return 1e-4 if dtype == jnp.float32 else 1e-8


def floor_weight(dtype: Any) -> float:
    """theta: the share of the point's own size in each scale, for problems whose terms all vanish.

    Times the default tolerance, it is some roundings of x.
    """
    return 1e-2 if dtype == jnp.float32 else 1e-3
