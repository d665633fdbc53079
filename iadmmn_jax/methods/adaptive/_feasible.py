"""What the forms of `Adaptive` share: they are judged at the y that fits x."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model._stationarity import (
    GradientNorm,
    Residuals,
    Scales,
    fixed_point_steps,
    relative,
    with_subgradient,
)
from iadmmn_jax._util._trees import Blocks, Tree, all_finite, eps_of, norm, select
from iadmmn_jax.methods._base import Assessment, Iteration, Record


def rounding(objective: Array) -> Array:
    """The largest change in an objective that may be rounding alone."""
    return 8 * eps_of(objective) * jnp.abs(objective)


class FeasibleIteration(Iteration):
    descends = True

    def __init__(self, model: Reduced) -> None:
        self.model = model

    def first_point(self, x: Blocks, y: Tree) -> Blocks:
        """x inside the domain of each f_i, and for a wide B the free part of y after it."""
        model, blocks = self.model, list(x)
        for i, term in enumerate(model.original.terms):
            if term is not None:
                outside = jnp.isinf(term.value(x[i])) & all_finite(x[i])
                blocks[i] = select(outside, model.prox(i, x[i], 1.0), x[i])
        return model.extend(tuple(blocks), y)

    def measure(
        self,
        x: Blocks,
        objective: Array,
        gradient: Blocks,
        multiplier_norm: Array,
        scales: Scales,
        reference: Array,
        beta: Array,
    ) -> tuple[Assessment, Blocks]:
        """The assessment, and the gradient with the subgradients of the f_i in it."""
        model, blocks = self.model, self.model.blocks
        gradient_norm = GradientNorm.at(model, x, multiplier_norm, scales, reference)
        steps = fixed_point_steps(model, scales)
        slope = with_subgradient(model, x, gradient, steps)
        residuals = Residuals(
            gradient_norm.residual(slope, slice(blocks)),
            gradient_norm.residual(slope, slice(blocks, None)),
            model.scalar(0),
        )
        finite = all_finite((objective, x, gradient))
        record = Record(x, objective, residuals, steps)
        return Assessment(record, finite, gradient_norm.reference, beta), slope

    def prefers(self, new: Record, old: Record, tol: Array) -> Any:
        # A converged point may be a little worse than the best: by rounding in a sum that cancels.
        slack = jnp.where(new.residuals.worst < tol, tol * jnp.abs(old.objective), 0)
        return new.objective <= old.objective + rounding(old.objective) + slack

    def finish(
        self, iterate: Any, record: Record, diverged: Array
    ) -> tuple[Blocks, Tree, Tree, Residuals]:
        original = self.model.original
        x, y = record.point[: self.model.blocks], self.model.h(record.point)
        residuals = record.residuals
        if original.bound.B is not None:  # the solve with B is not exact
            h = original.h(x)
            scale = norm(h) + jnp.sqrt(original.coupling.spectrum[1]) * norm(y)
            error = norm(ot.add(h, original.coupling.apply(y)))
            residuals = residuals._replace(feasibility=relative(error, scale))
        return x, y, original.multiplier_at(y), residuals
