"""Iterations that are judged at the y that fits x, as all but the published one are."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._stopping._goal import Goal, Residuals
from iadmmn_jax._util._rounding import relative
from iadmmn_jax._util._trees import Blocks, Tree, norm
from iadmmn_jax.methods._base import Findings, Iterate, Iteration, Record


class FeasibleIteration(Iteration[Iterate, Findings]):
    descends = True

    def __init__(self, model: Reduced) -> None:
        self.model = model

    def first_point(self, x: Blocks, y: Tree) -> Blocks:
        """x inside the domain of each f_i, and for a wide B the free part of y after it."""
        return self.model.extend(self.model.into_domain(x), y)

    def record_like(self, iterate: Any, goal: Goal) -> Record:
        zero = self.model.scalar(0)
        return Record(iterate.x, zero, Residuals(zero, zero, zero), iterate.x)

    def objective(self, point: Blocks) -> Array:
        return self.model.objective(point)

    def reduced(self, point: Blocks) -> tuple[Reduced, Blocks]:
        return self.model, point

    def finish(
        self, iterate: Iterate, record: Record, diverged: Array
    ) -> tuple[Blocks, Tree, Tree, Residuals]:
        original = self.model.original
        x, y = record.point[: self.model.blocks], self.model.h(record.point)
        residuals = record.residuals
        if original.traced.B is not None:  # the solve with B is not exact
            h = original.h(x)
            scale = norm(h) + jnp.sqrt(original.coupling.spectrum[1]) * norm(y)
            error = norm(ot.add(h, original.coupling.apply(y)))
            residuals = residuals._replace(feasibility=relative(error, scale))
        return x, y, original.multiplier_at(y), residuals
