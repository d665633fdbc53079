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


def _row_weight(dtype: Any) -> float:
    """Times the default tolerance, the violation allowed: 1e-5 of a row, or 1e-12 in float64."""
    return 0.1 if dtype == jnp.float32 else 1e-4


def row_errors(y: Tree, z: Tree, reach: Tree, seen: Tree, penalty: Tree, objective: Array) -> Tree:
    """Each row's violation over its own scale, so that no unit matters.

    `reach` is |J| |x|, and `seen` is the most that it and |y| have been. Where x and z vanish, the
    scale is the violation whose penalty would equal the `objective`.
    """
    weight, eps = _row_weight(objective.dtype), eps_of(objective)

    def entry(y: Array, z: Array, reach: Array, seen: Array, rho: Array) -> Array:
        floor = jnp.clip(jnp.sqrt(objective / rho), eps * seen, seen)
        violation = jnp.maximum(jnp.abs(y - z) - _ROUNDINGS * eps * (jnp.abs(z) + reach), 0)
        return relative(violation, weight * (jnp.abs(z) + reach + floor))

    return tmap(entry, y, z, reach, seen, penalty)


def error_of_term(term: Term, y: Tree, z: Tree, u: Tree, errors: Tree, objective: Array) -> Array:
    """A constraint must hold in every row. Where g is finite at y, what counts is the gap by which
    the multiplier misses being a subgradient there, and the rows' mean error."""
    at_y = term.value(y)
    gap = relative(jnp.abs(at_y - term.value(z) - dot(u, ot.sub(y, z))), objective)
    mean_error = _row_weight(objective.dtype) * norm(errors) / size(errors) ** 0.5
    worst = largest(errors)
    return jnp.where(jnp.isfinite(at_y), jnp.minimum(jnp.maximum(gap, mean_error), worst), worst)
