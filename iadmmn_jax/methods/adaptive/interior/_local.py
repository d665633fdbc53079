"""What holds at a point of the barrier problem, and what the stopping test makes of it."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._magnitudes import magnitudes_at
from iadmmn_jax._model._program import NonlinearProgram
from iadmmn_jax._stopping import _optimality
from iadmmn_jax._stopping._feasibility import RowScales, beyond_rounding, row_weight, spread_of
from iadmmn_jax._stopping._goal import Residuals, default_tolerance
from iadmmn_jax._util._rounding import relative
from iadmmn_jax._util._trees import Blocks, eps_of, fill, ratio, stored
from iadmmn_jax._util._vectors import greatest, maxima, summed, sums
from iadmmn_jax.methods._base import PrimalDual

from ._barrier import Barrier, Point
from ._units import costs

_HARMLESS = 1e-4  # of a row's tolerance; so short a move onto a bound spoils no row, however small


class Local:
    """All arrays have an element for each entry of the program, and the caller sums them.

    `residual` holds the Lagrangian's slope in the unknowns, and then the rows' violations.
    """

    def __init__(
        self, program: NonlinearProgram, barrier: Barrier, point: Point, give: Array, weight: Array
    ) -> None:
        """`weight` is that of F + G in the Lagrangian."""
        self.program, self.barrier, self.point, self.give = program, barrier, point, give
        rows, self.eps = program.is_row, eps_of(point)
        self.values, self.multipliers = barrier.values(point), barrier.multipliers(point)
        expansion = program.expansion(jnp.where(rows, self.multipliers, self.values), weight)
        self.smooth, self.evaluated, self.gradient, slope, self.hessian = expansion
        self.violation = self.evaluated - self.values
        relaxed = self.violation - give * self.multipliers
        self.residual = jnp.where(rows, relaxed, slope + self.multipliers)

        spread = program.of_unknowns(spread_of(program.blocks(self.values)))
        lengths = barrier.units.lengths
        sizes = jnp.where(rows, 0, self.values), spread, jnp.where(rows, self.multipliers, 0)
        images = abs(self.hessian).times(jnp.abs(jnp.stack([*sizes, jnp.where(rows, 0, lengths)])))
        self.reach, self.spread, self.pull, self.curvatures = images
        self.rounding = self.eps * jnp.where(rows, self.reach + jnp.abs(self.values), 0)
        self.swing = summed(jnp.abs(self.gradient) * spread)
        self.gap, self.penalty, self.infeasibility, self.noise, self.losses, self.cost = sums(
            barrier.gap(point),
            self.penalties(self.violation),
            self.in_lengths(self.violation),
            self._noises(),
            self._losses(self.values),
            costs(program, lengths, self.gradient, self.curvatures),
        )

    def _noises(self) -> Array:
        """What the last digits of x do to the objective, and to the penalty."""
        forces = jnp.abs(self.multipliers) + ratio(jnp.abs(self.violation), self.give)
        return self.eps * jnp.abs(self.gradient * self.values) + forces * self.rounding

    def _losses(self, values: Array) -> Array:
        lower, upper, ridge, kinked = self.barrier.pieces
        losses = jnp.maximum(lower * values, upper * values) + ridge * values**2 / 2
        return jnp.where(kinked, losses, 0)

    def penalties(self, violation: Array) -> Array:
        return ratio(violation**2, self.give) / 2

    def in_lengths(self, violation: Array) -> Array:
        return beyond_rounding(violation, self.rounding) / self.barrier.units.lengths

    def worths(self, change: Array | float) -> Array:
        """Of the rows' residuals, by their multipliers after this `change`."""
        left = jnp.where(self.program.is_row, beyond_rounding(self.residual, self.rounding), 0)
        return jnp.abs(self.multipliers + change) * left

    def decrements(self, change: Array) -> Array:
        slope = jnp.where(self.program.is_row, 0, self.residual)
        return _optimality.decrements(slope, change, self.values)

    def shifts(self, move: Point) -> Array:
        """Of the rows' violations over the whole move, by the linearisation."""
        return self.give * self.barrier.multipliers(move) - self.residual

    def slopes_along(self, move: Point, mu: Array) -> Array:
        """Of the barrier objective, with the penalty if the rows are relaxed."""
        barrier = self.barrier
        of_penalty = ratio(self.violation, self.give) * self.shifts(move)
        of_barrier = barrier.slopes_along(self.point, move, mu)
        return self.gradient * barrier.values(move) + of_penalty + of_barrier

    @property
    def has_idle_unknown(self) -> Array:
        """One with no curvature, no bound and no row to hold it, as at 0 in a product of three."""
        held = (self.curvatures + self.pull > 0) | self.barrier.has_end.any(0) | self.barrier.pinned
        return jnp.any(~(held | self.program.is_row))

    def extents(self, *changes: Array) -> list[Array]:
        """The most that each moves an unknown, in that one's length."""
        rows, lengths = self.program.is_row, self.barrier.units.lengths
        return maxima(*(jnp.where(rows, 0, jnp.abs(change)) / lengths for change in changes))

    @functools.cached_property
    def objective(self) -> Array:
        """Its height. That is no more than a move of each entry by its length or spread changes."""
        model, x = self.program.model, self.program.blocks(self.values)
        F = model.F(x)
        height = magnitudes_at(model, x, model.h(x), (F, self.losses, self.smooth - F)).height
        return jnp.fmin(height, self.program.entries * self.cost + self.swing + self.losses)

    @property
    def terms(self) -> Array:
        """The size of the objective's terms, by its slopes and curvatures."""
        unknowns = jnp.where(self.program.is_row, 0, jnp.abs(self.values))
        return summed((jnp.abs(self.gradient) + self.reach) * unknowns)

    def _sizes(self, x: Blocks) -> Array:
        """|x|; and its spread and itself, but at most its distance from a bound, which may be the
        origin of data with an offset."""
        flat, spread = map(self.program.of_unknowns, (x, spread_of(x)))
        inside = jnp.min(jnp.abs(flat - self.barrier.ends), 0)
        own = jnp.minimum(jnp.abs(flat), jnp.where(self.barrier.kinked, jnp.inf, inside))
        return jnp.stack([jnp.abs(flat), jnp.minimum(spread, own), own])

    def unresolved(self, move: Point) -> Array:
        """What the slopes that Newton's `move` leaves add to a quadratic program's duality gap.

        It leaves them along directions so flat that damping or rounding sets its length.
        """
        rows, multipliers = self.program.is_row, self.barrier.multipliers(move)
        image = self.hessian.times(jnp.where(rows, multipliers, self.barrier.values(move)))
        slopes = beyond_rounding(self.residual + image + multipliers, self.eps * abs(self.gradient))
        return summed(slopes * self._sizes(self.program.blocks(self.values))[2])

    def shown(self, scale: Array, tol: Array, strict: Array) -> tuple[PrimalDual, Residuals]:
        """The point to return, with its active entries exact, and its residuals."""
        program, barrier, model = self.program, self.barrier, self.program.model
        rows, n, units = program.is_row, program.unknowns, barrier.units
        harmless = _HARMLESS * row_weight(model.dtype) * tol * units.lengths + self.rounding
        within = jnp.where(strict, jnp.inf, harmless)
        x, evaluated, slope = program.blocks(self.values), self.evaluated, self.residual
        reach, spread, own = self.reach, self.spread, self.reach
        if model.has_terms:
            snapped = stored(barrier.snapped(self.point, self.values, within))
            x = program.blocks(snapped)
            x = model.into_domain(x) if program.summed else x
            point = jnp.where(rows, self.multipliers, program.of_unknowns(x))
            gradient = stored(jax.grad(program.lagrangian)(point))
            evaluated, slope = jnp.where(rows, gradient, point), gradient + self.multipliers
            reach, spread, own = abs(self.hessian).times(self._sizes(x))
        z = stored(jnp.where(rows, barrier.snapped(self.point, evaluated, within), evaluated))

        cancelling = jnp.abs(self.gradient) + self.pull + jnp.abs(self.multipliers)
        parts = slope, cancelling, self.reach, units.lengths
        slopes = _optimality.Stationarity(*(part[:n] for part in parts))
        stationarity = slopes.residual(scale, units.cost * program.entries)
        terms, violation = (reach + jnp.abs(z))[n:], (evaluated - z)[n:]
        scales = RowScales.of(
            terms, spread[n:], units.lengths[n:], units.scaling[n:], scale, own[n:]
        )
        gain = summed(jnp.abs(self.multipliers[n:]) * beyond_rounding(violation, scales.rounding))
        worth = scales.worth(jnp.maximum(gain, summed(self.worths(0))), self.multipliers[n:], scale)
        # Errors of a few roundings add up if they share a sign, and another step removes those.
        net = jnp.where(strict, jnp.abs(summed(self.multipliers[n:] * violation)), 0)
        worth = jnp.maximum(worth, relative(net, _optimality.gap_scale(scale, exact=False)))
        feasibility = jnp.maximum(greatest(scales.errors(violation)), worth)

        if barrier.kinked.any():
            excess = summed(self._losses(evaluated)) - self.losses
            spoilt = _optimality.spoilt_by_rounding(excess, self.smooth, self.objective)
            feasibility = jnp.maximum(feasibility, 2 * default_tolerance(model.dtype) * spoilt)

        y = model.h(x)
        subgradient = program.as_y(self.multipliers, fill(y, 0))
        penalty = program.as_y(units.scaling, fill(y, 1))
        of_sums = jnp.stack([z, self.multipliers, units.scaling])[:, len(z) - len(program.summed) :]
        shown = PrimalDual(x, program.as_y(z, y), subgradient, penalty, of_sums)
        return shown, Residuals(stationarity, model.scalar(0), feasibility)
