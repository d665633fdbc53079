"""What the forms for a g share: the point that they return, and how it is judged."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model._stationarity import (
    Goal,
    Residuals,
    default_tolerance,
    relative,
)
from iadmmn_jax._util._trees import Blocks, Tree, dot, eps_of, fill, tmap
from iadmmn_jax.methods._base import Record
from iadmmn_jax.methods.adaptive._feasible import FeasibleIteration

_ROUNDINGS = 4  # of a row: so much violation is excused
_LEAST_FALL = 0.9  # of the violation's square, to count as progress
_STUCK = 3  # updates without it, before a point may be called infeasible


class Point(NamedTuple):
    x: Blocks
    z: Tree  # the y in the domain of g
    subgradient: Tree  # of g at z
    penalty: Tree  # one at which z is a fixed point of g's proximal map, for derivatives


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


def row_errors(y: Tree, z: Tree, reach: Tree, seen: Tree, penalty: Tree, objective: Array) -> Tree:
    """Each row's violation over its own scale, so that no unit matters.

    `reach` is |J| |x|, and `seen` is the most that it and |y| have been. Where x and z vanish, the
    scale is the violation whose penalty would equal the `objective`.
    """
    weight, eps = row_weight(objective.dtype), eps_of(objective)

    def entry(y: Array, z: Array, reach: Array, seen: Array, rho: Array) -> Array:
        floor = jnp.clip(jnp.sqrt(objective / rho), eps * seen, seen)
        violation = jnp.maximum(jnp.abs(y - z) - _ROUNDINGS * eps * (jnp.abs(z) + reach), 0)
        return relative(violation, weight * (jnp.abs(z) + reach + floor))

    return tmap(entry, y, z, reach, seen, penalty)


class Constrained(FeasibleIteration):
    descends = False

    def __init__(self, model: Reduced) -> None:
        super().__init__(model)
        assert model.bound.g is not None
        self.g = model.bound.g

    def first_multiplier(self, y: Tree, multiplier: Tree) -> Tree:
        """The subgradient of g that goes with a user's omega."""
        if multiplier is None:
            return fill(y, 0)
        model = self.model
        slope = ot.scale(-1, model.original.coupling.transpose(multiplier))
        subgradient = ot.sub(slope, model.multiplier_at(y))
        return self.g.replace(lambda _, zero, part: part, fill(y, 0), subgradient)

    def g_value(self, y: Tree, z: Tree) -> Array:
        """At y where that is a fair value; at z for a constraint, or a term that may jump."""

        def of_part(term: Any, y: Tree, z: Tree) -> Array:
            if not term.convex:
                return term.value(z)
            at_y = term.value(y)
            return jnp.where(jnp.isfinite(at_y), at_y, term.value(z))

        return sum(self.g.each(of_part, y, z), self.model.scalar(0))

    def objective(self, point: Any) -> Array:
        return super().objective(point.x) + self.g_value(self.model.h(point.x), point.z)

    def primal(self, point: Any) -> tuple[Blocks, Tree]:
        return super().primal(point.x)

    def record_like(self, iterate: Any, goal: Goal) -> Record:
        y = fill(self.model.y_like, 0)
        return super().record_like(iterate, goal)._replace(point=Point(iterate.x, y, y, y))

    def prefers(self, new: Record, old: Record, tol: Array) -> Any:
        return True

    def finish(
        self, iterate: Any, record: Record, diverged: Array
    ) -> tuple[Blocks, Tree, Tree, Residuals]:
        point = record.point
        x, _, multiplier, residuals = super().finish(
            iterate, record._replace(point=point.x), diverged
        )
        of_g = self.model.original.coupling.invert_transpose(point.subgradient)
        feasibility = jnp.maximum(residuals.feasibility, record.residuals.feasibility)
        return x, point.z, ot.sub(multiplier, of_g), residuals._replace(feasibility=feasibility)
