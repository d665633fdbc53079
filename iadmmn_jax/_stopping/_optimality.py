"""The stopping test for a primal-dual point of a `NonlinearProgram`. docs/methods.md states it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._rounding import relative
from iadmmn_jax._util._trees import eps_of
from iadmmn_jax._util._vectors import summed

from ._feasibility import row_weight
from ._goal import default_tolerance, floor_weight
from ._verdict import NEGLIGIBLE

_MOST_NOISE = 0.7  # a power of the default tol: 2e-3 in float32


def objective_scale(height: Array, terms: Array, first_scale: Array) -> Array:
    """The objective's height, and the rounding of its `terms`.

    The start may overstate the scale by many decades. So its rounding is the floor only for a
    height that has vanished, and is itself under the gap which that floor allows.
    """
    eps = eps_of(height)
    vanished = height < NEGLIGIBLE * default_tolerance(height.dtype) * eps * first_scale
    return height + eps * jnp.where(vanished, first_scale, jnp.minimum(terms, first_scale))


def gap_scale(objective: Array, exact: Array | bool) -> Array:
    """Times `tol`, the complementarity gap that is allowed.

    An entry is as far from its bound as its share of the gap. So where the active entries should be
    `exact`, the gap has the tolerance of a row.
    """
    return jnp.where(exact, row_weight(objective.dtype), NEGLIGIBLE) * objective


class Stationarity(NamedTuple):
    """For each unknown."""

    slope: Array  # of the Lagrangian
    cancelling: Array  # the sizes of the terms in that
    sensitivity: Array  # |H| |x|
    lengths: Array

    def residual(self, objective: Array, first_scale: Array) -> Array:
        """The root mean square of the slopes' relative errors.

        An unknown whose terms all vanish borrows a floor from the others, or from the objective.
        Where that vanishes too, slopes fall like its root.
        """
        objective = jnp.maximum(objective, jnp.sqrt(objective) * jnp.sqrt(first_scale))
        typical = (summed(self.cancelling * self.lengths) + objective) / self.slope.size
        floor = floor_weight(objective.dtype) * (self.sensitivity + typical / self.lengths)
        return jnp.sqrt(
            summed(relative(jnp.abs(self.slope), self.cancelling + floor) ** 2) / self.slope.size
        )


def decrements(slope: Array, move: Array, x: Array) -> Array:
    """What a Newton `move` would gain from each slope, but for the last digit of x."""
    return jnp.abs(slope) * jnp.maximum(jnp.abs(move) - eps_of(x) * jnp.abs(x), 0)


def remaining(gap: Array, decrement: Array, objective: Array, exact: Array) -> Array:
    """The complementarity `gap` and Newton's `decrement`, as one residual."""
    of_gap = relative(gap, gap_scale(objective, exact))
    return jnp.maximum(of_gap, relative(decrement, NEGLIGIBLE * objective))


def spoilt_by_rounding(excess: Array, smooth: Array, objective: Array) -> Array:
    """Whether rounding x adds so much `excess` to the kinked losses that it is no answer.

    A fit that is exact has nothing but such rounding in its objective, and so is excused.
    """
    share = default_tolerance(objective.dtype) ** 0.5
    return (excess > share * objective) & (jnp.abs(smooth) > share * excess)


def lost_in_rounding(noise: Array, objective: Array) -> Array:
    """Whether the rounding of its rows leaves too few digits of a linear program's value.

    A value that is itself mostly `noise` is an exact 0, and so is excused.
    """
    noisy = noise > default_tolerance(objective.dtype) ** _MOST_NOISE * objective
    return noisy & (noise < NEGLIGIBLE * objective)
