"""The stopping test's condition on a term g: each row of h(x) meets its y, or cannot."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._rounding import relative
from iadmmn_jax._util._trees import Tree, dot, eps_of, largest, norm, size, tmap
from iadmmn_jax.prox import Term

from ._goal import Residuals, default_tolerance

_ROUNDINGS = 4  # of a row: so much violation is excused
_VANISHED = 1e-3  # of a row's typical size: the least that its terms count for
_WORTH_FLOOR = 0.01  # of the rows' scales, for an objective that vanishes: a rounding in float32
_LEAST_FALL = 0.9  # of the violation's square, to count as progress
_STUCK = 3  # updates without it, before a point may be called infeasible


class Violations(NamedTuple):
    """How the violation has fared over the updates of the multiplier."""

    least: Array  # its square, under fixed weights
    stuck: Array  # updates since then

    @classmethod
    def none(cls, model: Reduced) -> "Violations":
        return cls(model.scalar(jnp.inf), jnp.int32(0))

    def after(self, violation: Tree, weights: Tree) -> "Violations":
        square = dot(violation, ot.mul(weights, violation))
        fell = square < _LEAST_FALL * self.least
        return Violations(jnp.where(fell, square, self.least), jnp.where(fell, 0, self.stuck + 1))

    def show_infeasibility(self, work: Array, objective: Array, residuals: Residuals) -> Array:
        """Where the multiplier's `work` on the violation dwarfs the objective, a point that is
        stationary for the subproblem is so for the violation alone."""
        tol = default_tolerance(work.dtype)
        stationary = jnp.maximum(residuals.stationarity_x, residuals.stationarity_y) < tol
        dwarfs = work * tol**0.75 > objective
        return (self.stuck >= _STUCK) & dwarfs & stationary & (residuals.feasibility > tol**0.5)


def row_weight(dtype: Any) -> float:
    """Times the default tolerance, the violation allowed: 1e-5 of a row, or 1e-12 in float64."""
    return 0.1 if dtype == jnp.float32 else 1e-4


def spread_of(x: Tree) -> Tree:
    """|x|, but no more than the standard deviation of its array, which an offset leaves alone."""
    return tmap(lambda v: jnp.minimum(jnp.abs(v), jnp.std(v)), x)


def beyond_rounding(violation: Array, rounding: Array) -> Array:
    return jnp.maximum(jnp.abs(violation) - _ROUNDINGS * rounding, 0)


class RowScales(NamedTuple):
    """What each row's violation is compared with. Only `rounding` follows the size of its terms."""

    rounding: Tree
    scale: Tree

    @classmethod
    def of(
        cls,
        terms: Tree,
        spread: Tree,
        seen: Tree,
        penalty: Tree,
        objective: Array,
        most: Tree = None,
    ) -> "RowScales":
        """`terms` is |z| + |J| |x|, `spread` is |J| `spread_of(x)`, and `seen` is the most that
        this and the violation have been.

        Where x has no spread, the scale is the violation whose penalty would equal the `objective`;
        but no more than `most`, unless that vanishes.
        """
        weight, eps = row_weight(objective.dtype), eps_of(objective)

        def scale(most: Array, spread: Array, seen: Array, rho: Array) -> Array:
            typical = jnp.clip(jnp.sqrt(objective / rho), eps * seen, seen)
            return weight * (spread + jnp.clip(most, _VANISHED * typical, typical))

        return cls(
            ot.scale(eps, terms), tmap(scale, seen if most is None else most, spread, seen, penalty)
        )

    def errors(self, violation: Tree) -> Tree:
        def entry(violation: Array, rounding: Array, scale: Array) -> Array:
            return relative(beyond_rounding(violation, rounding), scale)

        return tmap(entry, violation, *self)

    def excused(self, multiplier: Tree) -> Array:
        """What rounding x may do to the objective through the rows; it errs by half a unit."""
        return dot(tmap(jnp.abs, multiplier), self.rounding) / 2

    def worth(self, gain: Array, multiplier: Tree, objective: Array) -> Array:
        """The `gain` in the objective that the violation may have bought, over the objective.

        Under large multipliers, rows that each pass can add up to much.
        """
        floor = _WORTH_FLOOR * dot(tmap(jnp.abs, multiplier), self.scale)
        return relative(jnp.maximum(gain - self.excused(multiplier), 0), objective + floor)


def error_of_term(
    term: Term,
    y: Tree,
    z: Tree,
    u: Tree,
    rounding: Tree,
    scale: Tree,
    objective: Array,
    lenient: bool,
) -> Array:
    """The error of the worst row, and the worth of them all.

    Where a convex g is finite at y, that worth is the gap by which the multiplier misses being a
    subgradient there. If `lenient`, the rows' mean error may then stand in for the worst.
    """
    scales, violation, at_y = RowScales(rounding, scale), ot.sub(y, z), term.value(y)
    errors, is_loss = scales.errors(violation), jnp.isfinite(at_y) & term.convex
    gap = jnp.abs(at_y - term.value(z) - dot(u, violation))
    gain = jnp.where(is_loss, gap, dot(*tmap(jnp.abs, (u, violation))))
    worst = largest(errors)
    if lenient:
        mean_error = row_weight(objective.dtype) * norm(errors) / size(errors) ** 0.5
        worst = jnp.where(is_loss, mean_error, worst)
    return jnp.maximum(worst, scales.worth(gain, u, objective))
