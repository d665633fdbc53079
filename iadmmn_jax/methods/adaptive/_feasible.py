"""What the forms of `Adaptive` share: they are judged at the y that fits x."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model._stationarity import (
    Goal,
    Residuals,
    Scales,
    descent_along_path,
    dual_norm,
    fixed_point_steps,
    gradient_scale,
    relative,
    residual,
    typical_size,
    underflows,
    with_subgradient,
)
from iadmmn_jax._util._trees import Blocks, Tree, all_finite, eps_of, norm, select, tmap
from iadmmn_jax.methods._base import Iteration, Record

_HIDDEN = 100  # how much of G may lie beyond the terms that cancel in the gradient


def rounding(objective: Array) -> Array:
    """The largest change in an objective that may be rounding alone."""
    return 8 * eps_of(objective) * jnp.abs(objective)


def magnitude(parts: tuple[Array, ...]) -> Array:
    """The size of a sum, before its parts cancel."""
    return sum(map(jnp.abs, parts[1:]), jnp.abs(parts[0]))


class FeasibleIteration(Iteration):
    descends = True
    magnifies = False  # whether it keeps a tiny objective's derivatives in range
    collapse = 1  # an entry counts as 0 below its start times this power of the rounding unit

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
        model: Reduced,
        x: Blocks,
        parts: tuple[Array, ...],
        gradient: Blocks,
        scales: Scales,
        goal: Goal,
        noise: Any = 0.0,
    ) -> tuple[Record, Blocks]:
        """The record of x, and the gradient with the subgradients of the f_i in it.

        `parts` add up to the objective, and the last is G.
        """
        objective, blocks = sum(parts[1:], parts[0]), model.blocks
        steps = fixed_point_steps(model, scales)
        slope = with_subgradient(model, x, gradient, steps)
        sizes = typical_size(x, goal.start, eps_of(x) ** self.collapse)
        # Rows that x does not reach may make G huge, and must not excuse the others.
        reached = _HIDDEN * dual_norm(scales.cancelling, scales.curvature) ** 2
        of_G = jnp.fmin(jnp.abs(parts[-1]), reached) if model.G_elementwise else parts[-1]
        scale = gradient_scale(model, sizes, scales, steps, magnitude((*parts[:-1], of_G)), noise)
        in_x = residual(slope[:blocks], scale[:blocks], model.dtype)
        if not self.magnifies:  # a gradient that has underflowed proves nothing
            in_x = jnp.where(underflows(sizes, scale, scales.curvature), jnp.inf, in_x)
        residuals = Residuals(
            jnp.maximum(in_x, descent_along_path(x, slope, objective, goal)),
            residual(slope[blocks:], scale[blocks:], model.dtype),
            model.scalar(0),
        )
        steps = tmap(lambda step, v: jnp.broadcast_to(step, v.shape), steps, x)
        return Record(x, objective, residuals, steps), slope

    def record_like(self, iterate: Any, goal: Goal) -> Record:
        zero = self.model.scalar(0)
        return Record(iterate.x, zero, Residuals(zero, zero, zero), iterate.x)

    def objective(self, point: Blocks) -> Array:
        return self.model.F(point) + self.model.f(point) + self.model.G(self.model.h(point))

    def primal(self, point: Blocks) -> tuple[Blocks, Tree]:
        return point[: self.model.blocks], point[-1] if self.model.original.coupling.wide else None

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
