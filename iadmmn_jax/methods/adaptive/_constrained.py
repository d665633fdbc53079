"""What the forms for a g share: the point that they return, and the test of its rows."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model._y_terms import Envelope
from iadmmn_jax._stopping._feasibility import RowScales, error_of_term, spread_of
from iadmmn_jax._stopping._goal import Goal, Residuals
from iadmmn_jax._util._trees import Blocks, LinearMap, Tree, fill, largest, tmap
from iadmmn_jax.methods._base import Findings, Iterate, PrimalDual, Record
from iadmmn_jax.methods._feasible import FeasibleIteration


class Constrained(FeasibleIteration[Iterate, Findings]):
    descends = False

    def __init__(self, model: Reduced) -> None:
        super().__init__(model)
        assert model.traced.g is not None
        self.g = model.traced.g

    def first_multiplier(self, y: Tree, multiplier: Tree) -> Tree:
        """The subgradient of g that goes with a user's omega."""
        if multiplier is None:
            return fill(y, 0)
        model = self.model
        slope = ot.scale(-1, model.original.coupling.transpose(multiplier))
        subgradient = ot.sub(slope, model.multiplier_at(y))
        return self.g.replace(lambda _, zero, part: part, fill(y, 0), subgradient)

    def tested_rows(
        self, point: PrimalDual, y: Tree, reach: LinearMap, seen: Tree, height: Array, lenient: bool
    ) -> tuple[Array, RowScales, Tree]:
        """The residual `feasibility` at y = h(x), its scales, and what is `seen` from now on.

        `reach` is |J| times the size of its argument, and `height` is the objective's.
        """
        x, z, subgradient, penalty = point[:4]
        spread, terms = reach(spread_of(x)), ot.add(reach(x), tmap(jnp.abs, z))
        seen = tmap(lambda old, r, v: jnp.fmax(old, r + jnp.abs(v)), seen, spread, ot.sub(y, z))
        scales = RowScales.of(terms, spread, seen, penalty, height)
        error = functools.partial(error_of_term, objective=height, lenient=lenient)
        return largest(self.g.each(error, y, z, subgradient, *scales)), scales, seen

    def objective(self, point: Any) -> Array:
        return super().objective(point.x) + self.g.value_near(self.model.h(point.x), point.z)

    def reduced(self, point: Any) -> tuple[Reduced, Blocks]:
        return self.model.augmented(Envelope(self.g, point.subgradient, point.penalty)), point.x

    def record_like(self, iterate: Any, goal: Goal) -> Record:
        y = fill(self.model.y_like, 0)
        return super().record_like(iterate, goal)._replace(point=PrimalDual(iterate.x, y, y, y))

    def finish(
        self, iterate: Iterate, record: Record, diverged: Array
    ) -> tuple[Blocks, Tree, Tree, Residuals]:
        point = record.point
        x, _, multiplier, residuals = super().finish(
            iterate, record._replace(point=point.x), diverged
        )
        of_g = self.model.original.coupling.invert_transpose(point.subgradient)
        feasibility = jnp.maximum(residuals.feasibility, record.residuals.feasibility)
        return x, point.z, ot.sub(multiplier, of_g), residuals._replace(feasibility=feasibility)
