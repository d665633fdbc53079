"""What holds at a point of the barrier problem, and what the stopping test makes of it."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._model._program import Program
from iadmmn_jax._stopping import _optimality
from iadmmn_jax._stopping._feasibility import RowScales, beyond_rounding, row_weight, spread_of
from iadmmn_jax._stopping._goal import Residuals, default_tolerance
from iadmmn_jax._util._rounding import magnitude
from iadmmn_jax._util._trees import eps_of, fill, ratio
from iadmmn_jax._util._vectors import greatest, summed
from iadmmn_jax.methods._base import PrimalDual

from ._barrier import Barrier, Point

_HARMLESS = 0.01  # of a row's tolerance: so short a move onto a bound cannot fail the test


class Local:
    """All arrays have an element for each entry of the program.

    `residual` holds the Lagrangian's slope in the unknowns, and then the rows' violations.
    """

    def __init__(self, program: Program, barrier: Barrier, point: Point, give: Array) -> None:
        self.program, self.barrier, self.point, self.give = program, barrier, point, give
        rows, self.eps = program.is_row, eps_of(point)
        self.values, self.multipliers = barrier.values(point), barrier.multipliers(point)
        evaluate = jax.value_and_grad(program.evaluate, has_aux=True)
        (self.smooth, self.evaluated), self.gradient = evaluate(self.values)
        slope, self.hessian = program.linearised(jnp.where(rows, self.multipliers, self.values))
        self.violation = self.evaluated - self.values
        relaxed = self.violation - give * self.multipliers
        self.residual = jnp.where(rows, relaxed, slope + self.multipliers)
        self.penalty, self.gap = self.penalty_on(self.violation), barrier.gap(point)

        x = program.blocks(self.values)
        spread = program.of_unknowns(spread_of(x))
        sizes = jnp.where(rows, 0, self.values), spread, jnp.where(rows, self.multipliers, 0)
        self.reach, self.spread, self.pull = abs(self.hessian).times(jnp.abs(jnp.stack(sizes)))
        self.rounding = self.eps * jnp.where(rows, self.reach + jnp.abs(self.values), 0)
        # What the last digits of x do to the objective, and to the penalty.
        self.noise = summed(
            self.eps * jnp.abs(self.gradient * self.values)
            + (jnp.abs(self.multipliers) + ratio(jnp.abs(self.violation), give)) * self.rounding
        )

    def penalty_on(self, violation: Array) -> Array:
        return summed(ratio(violation**2, self.give)) / 2

    def size_of(self, violation: Array) -> Array:
        return summed(beyond_rounding(violation, self.rounding) / self.barrier.units.lengths)

    def worth(self, change: Array | float) -> Array:
        """Of the rows' residuals, by their multipliers after this `change`."""
        left = jnp.where(self.program.is_row, beyond_rounding(self.residual, self.rounding), 0)
        return summed(jnp.abs(self.multipliers + change) * left)

    def decrement(self, change: Array) -> Array:
        slope = jnp.where(self.program.is_row, 0, self.residual)
        return _optimality.decrement(slope, change, self.values)

    def slope_along(self, move: Point, mu: Array) -> Array:
        """Of the barrier objective, with the penalty if the rows are relaxed."""
        barrier = self.barrier
        shift = self.give * barrier.multipliers(move) - self.residual
        of_penalty = ratio(self.violation, self.give) * shift
        return summed(self.gradient * barrier.values(move) + of_penalty) + barrier.slope_along(
            self.point, move, mu
        )

    def extent(self, change: Array) -> Array:
        """The most that it moves an unknown, in that one's length."""
        sizes = jnp.where(self.program.is_row, 0, jnp.abs(change))
        return greatest(sizes / self.barrier.units.lengths)

    def _losses(self, values: Array) -> Array:
        lower, upper, ridge, kinked = self.barrier.limits
        return summed(jnp.maximum(lower * values, upper * values) + ridge * values**2 / 2, kinked)

    @functools.cached_property
    def objective(self) -> Array:
        """The size of its parts."""
        F = self.program.model.F(self.program.blocks(self.values))
        return magnitude((F, self.smooth - F, self._losses(self.values)))

    def shown(self, scale: Array, tol: Array, insists: Array) -> tuple[PrimalDual, Residuals]:
        """The point to return, with its active entries exact, and its residuals."""
        program, barrier, model = self.program, self.barrier, self.program.model
        rows, n, units = program.is_row, program.unknowns, barrier.units
        harmless = _HARMLESS * row_weight(model.dtype) * tol * units.lengths + self.rounding
        within = jnp.where(insists, jnp.inf, harmless)
        x, evaluated, slope = program.blocks(self.values), self.evaluated, self.residual
        if model.has_terms:
            # Without the barrier, XLA would compile these formulas again for each block.
            snapped = lax.optimization_barrier(barrier.snapped(self.point, self.values, within))
            x = model.into_domain(program.blocks(snapped))
            point = jnp.where(rows, self.multipliers, program.of_unknowns(x))
            gradient = jax.grad(program.lagrangian)(point)
            evaluated, slope = jnp.where(rows, gradient, point), gradient + self.multipliers
        z = jnp.where(rows, barrier.snapped(self.point, evaluated, within), evaluated)

        cancelling = jnp.abs(self.gradient) + self.pull + jnp.abs(self.multipliers)
        parts = slope, cancelling, self.reach, units.lengths
        slopes = _optimality.Stationarity(*(part[:n] for part in parts))
        stationarity = slopes.residual(scale, units.cost * program.entries)
        terms = self.rounding[n:] / self.eps
        scales = RowScales.of(terms, self.spread[n:], units.lengths[n:], units.stiffness[n:], scale)
        worth = scales.worth(self.worth(0), self.multipliers[n:], scale)
        feasibility = jnp.maximum(greatest(scales.errors((evaluated - z)[n:])), worth)

        if barrier.kinked.any():
            excess = self._losses(evaluated) - self._losses(self.values)
            spoilt = _optimality.spoilt_by_rounding(excess, self.smooth, self.objective)
            feasibility = jnp.maximum(feasibility, 2 * default_tolerance(model.dtype) * spoilt)

        y = model.h(x)
        subgradient = program.as_y(self.multipliers, fill(y, 0))
        penalty = program.as_y(units.stiffness, fill(y, 1))
        sums = jnp.stack([z, self.multipliers, units.stiffness])[:, len(z) - len(program.summed) :]
        shown = PrimalDual(x, program.as_y(z, y), subgradient, penalty, sums)
        return shown, Residuals(stationarity, model.scalar(0), feasibility)
