"""The barrier's variables for each entry of a program, and their linearisation.

A bound and a kink are conjugate, so one set of formulas serves both. Each entry has an *inner*
variable in an interval, with a *gap* to either end. Each end has a *force*, whose product with its
gap goes to 0, and the *outer* variable is the upper force less the lower.

    bounds:  inner = value,       outer = multiplier
    kink:    inner = multiplier,  outer = value

An interval of one point has no barrier, and leaves the outer variable free.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._program import EntryPieces
from iadmmn_jax._util._trees import eps_of, ratio
from iadmmn_jax._util._vectors import maxima, summed

from ._units import Units

_CLEARLY = 100  # times its gap, each in its unit: such a force makes an end active


class Push(NamedTuple):
    """How far a start is moved off a bound: by the lesser of these two shares."""

    of_length: Any
    of_interval: float


SLIGHT = Push(0.01, 0.25)  # as in IPOPT, so that the start still picks the local minimum
CENTRAL = Push(1.0, 0.5)  # from near a wrong corner, the steps would creep along the bounds


class Point(NamedTuple):
    """Or a direction. `gaps` and `forces` have a first axis for the lower and the upper end."""

    inner: Array
    outer: Array
    gaps: Array
    forces: Array


def _of_both_ends(values: Array) -> Array:
    return values[0] + values[1]


class Barrier:
    def __init__(self, pieces: EntryPieces, units: Units) -> None:
        self.pieces, self.units, self.kinked = pieces, units, pieces.kinked
        self.ends = jnp.stack([pieces.lower, pieces.upper])
        self.pinned = pieces.lower == pieces.upper
        self.has_end = jnp.isfinite(self.ends) & ~self.pinned
        self.pairs = jnp.maximum(summed(self.has_end.astype(self.ends.dtype)), 1)
        self.signs = np.array([[1], [-1]], self.ends.dtype)  # of the gaps' slopes in `inner`
        self.inner_unit, self.outer_unit = self.swapped(units.lengths, units.forces)

    def swapped(self, one: Any, other: Any) -> tuple[Array, Array]:
        """From the value's and the multiplier's to the inner and the outer, or back."""
        return jnp.where(self.kinked, other, one), jnp.where(self.kinked, one, other)

    def values(self, point: Point) -> Array:
        return jnp.where(self.kinked, point.outer, point.inner)

    def multipliers(self, point: Point) -> Array:
        return jnp.where(self.kinked, point.inner + self.pieces.ridge * point.outer, point.outer)

    def _as_inner_and_outer(self, values: Array, multipliers: Array) -> tuple[Array, Array]:
        return self.swapped(values, multipliers - self.pieces.ridge * values)

    def central_multipliers(self, values: Array) -> Array:
        lower, upper, ridge, _ = self.pieces
        return jnp.where(self.kinked, (lower + upper) / 2 + ridge * values, 0)

    def start(self, values: Array, multipliers: Array, mu: Array, by: Push = SLIGHT) -> Point:
        """A point near these, whose products of gap and force are about `mu` or more."""
        inner, outer = self._as_inner_and_outer(values, multipliers)
        lower, upper = self.ends
        push = jnp.minimum(by.of_length * self.inner_unit, by.of_interval * (upper - lower))
        push = jnp.minimum(push, ratio(mu, jnp.abs(outer), jnp.inf))
        inner = jnp.clip(inner, lower + push, upper - push)
        gaps = jnp.where(self.has_end, jnp.maximum(self.signs * (inner - self.ends), push), 1)
        held = jnp.maximum(-self.signs * outer, 0)
        forces = jnp.where(
            self.kinked, held + mu / jnp.maximum(*gaps), jnp.maximum(held, mu / gaps)
        )
        return self._consistent(Point(inner, outer, gaps, jnp.where(self.has_end, forces, 0)))

    def _consistent(self, point: Point) -> Point:
        """Near an end the gap has the more digits, and elsewhere the inner variable has."""
        inner, outer, gaps, forces = point
        near = (
            self.has_end
            & (gaps <= jnp.abs(inner))
            & (gaps <= jnp.where(self.has_end, gaps, jnp.inf)[::-1])
        )
        from_ends = self.ends + self.signs * gaps
        inner = jnp.where(near[0], from_ends[0], jnp.where(near[1], from_ends[1], inner))
        distances = self.signs * (inner - self.ends)
        gaps = jnp.where(self.has_end & ~near & (distances > 0), distances, gaps)
        return Point(inner, jnp.where(self.pinned, outer, forces[1] - forces[0]), gaps, forces)

    def gap(self, point: Point) -> Array:
        """Each entry's part in how far the barrier keeps the objective from its least."""
        return _of_both_ends(point.gaps * point.forces)

    def _slope(self, point: Point) -> Array:
        """Of the outer variable in the inner, along a constant barrier; kept finite and off 0."""
        unit, tiny = self.outer_unit / self.inner_unit, eps_of(point) ** 2
        slope = jnp.where(self.pinned, jnp.inf, _of_both_ends(point.forces / point.gaps))
        return jnp.clip(slope, tiny * unit, unit / tiny)

    def curvature(self, point: Point) -> Array:
        """W, in the linearisation  d multiplier = W (d value - rest) + preload."""
        slope = self._slope(point)
        return jnp.where(self.kinked, 1 / slope + self.pieces.ridge, slope)

    def _shift(self, point: Point, changes: Array) -> Array:
        quotients = jnp.where(self.has_end, changes / point.gaps, 0)
        return quotients[1] - quotients[0]

    def rest_and_preload(self, point: Point, changes: Array) -> tuple[Array, Array]:
        """Those under which the products of gap and force change by `changes`."""
        shift = self._shift(point, changes) / (1 + self._slope(point) * self.pieces.ridge)
        return self.swapped(0, shift)

    def direction(self, point: Point, changes: Array, values: Array, multipliers: Array) -> Point:
        """The whole direction, from that of the values and the multipliers.

        The linearisation gives the smaller of the two, which a linear solve leaves few digits of.
        """
        inner, outer = self._as_inner_and_outer(values, multipliers)
        slope, shift = self._slope(point), self._shift(point, changes)
        stiff = slope * self.inner_unit > self.outer_unit
        inner = jnp.where(self.pinned, 0, jnp.where(stiff, (outer - shift) / slope, inner))
        outer = jnp.where(stiff, outer, shift + slope * inner)
        gaps = jnp.where(self.has_end, self.signs * inner, 0)
        forces = jnp.where(self.has_end, (changes - point.forces * gaps) / point.gaps, 0)
        return Point(inner, outer, gaps, forces)

    def _shares(self, point: Point, move: Point) -> tuple[Array, Array]:
        """The relative changes in the primal and in the dual member of each pair."""
        return self.swapped(move.gaps / point.gaps, ratio(move.forces, point.forces))

    def longest_steps(self, point: Point, move: Point, fraction: Any) -> tuple[Array, Array]:
        """Primal and dual, up to 1, that go no more than this fraction of the way to an end."""
        primal, dual = maxima(*(-shares for shares in self._shares(point, move)))
        return 1 / jnp.maximum(primal / fraction, 1), 1 / jnp.maximum(dual / fraction, 1)

    def scaled(self, move: Point, primal: Any, dual: Any, free: Any) -> Point:
        """`free` is the step for the multipliers of equalities."""
        inner, outer = self.swapped(primal, dual)
        return Point(
            inner * move.inner,
            jnp.where(self.kinked, primal, free) * move.outer,
            inner * move.gaps,
            outer * move.forces,
        )

    def moved(self, point: Point, move: Point) -> Point:
        return self._consistent(ot.add(point, move))

    def surplus(self, violation: Array) -> Array:
        """That part of it by which a one-sided row is further from its bound than its slack is."""
        one_sided = self.has_end & ~self.has_end[::-1] & ~self.kinked
        beyond = one_sided & (self.signs * violation > 0)
        return jnp.where(beyond[0] | beyond[1], violation, 0)

    def slackened(self, point: Point, surplus: Array) -> Point:
        """The slack reset of Byrd, Hribar and Nocedal. It lowers the barrier and the violation."""
        gaps = point.gaps + jnp.where(self.has_end, self.signs * surplus, 0)
        return point._replace(inner=point.inner + surplus, gaps=gaps)

    def slopes_along(self, point: Point, move: Point, mu: Array) -> Array:
        """Of each entry's kinked loss and barrier together."""
        shares = self._shares(point, move)[0]
        return self._slopes_of_losses(point, move) - mu * _of_both_ends(shares)

    def changes_along(self, point: Point, move: Point, mu: Array) -> Array:
        """Of the same over the whole move, without the rounding of a difference."""
        losses = self._slopes_of_losses(point, move)
        losses += jnp.where(self.kinked, self.pieces.ridge * move.outer**2 / 2, 0)
        return losses - mu * _of_both_ends(jnp.log1p(self._shares(point, move)[0]))

    def _slopes_of_losses(self, point: Point, move: Point) -> Array:
        lower, upper, ridge, _ = self.pieces
        linear = jnp.where(
            self.pinned, lower * move.outer, upper * move.forces[1] - lower * move.forces[0]
        )
        return jnp.where(self.kinked, linear + ridge * point.outer * move.outer, 0)

    def snapped(self, point: Point, values: Array, within: Array) -> Array:
        """`values` inside their bounds, and exactly on a bound or kink that clearly holds them.

        None moves by more than `within` for the sake of that.
        """
        lower, upper = self.ends
        active = self.has_end & (
            point.forces / self.outer_unit > _CLEARLY * point.gaps / self.inner_unit
        )
        idle = self.has_end & (
            _CLEARLY * point.forces / self.outer_unit < point.gaps / self.inner_unit
        )
        inside = jnp.where(self.kinked, values, jnp.clip(values, lower, upper))
        on_bound = jnp.where(active[0], lower, jnp.where(active[1], upper, inside))
        held = jnp.where(self.kinked, jnp.where(idle[0] & idle[1], 0, inside), on_bound)
        return jnp.where(jnp.abs(held - inside) <= within, held, inside)
