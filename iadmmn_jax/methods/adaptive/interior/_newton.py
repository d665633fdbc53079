"""Newton's system for the barrier problem: its inertia, its factors and its directions.

Mehrotra's predictor chooses the barrier weight mu, and his corrector bends the step.

    [ H + W + damping    J'          ] [ dx ]
    [ J                  -1/W - give ] [ dy ]

`give` is 0, except where the rows are relaxed to a quadratic penalty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._sparse._inertia import leads_to_minimum
from iadmmn_jax._sparse._saddle_point import SaddlePoint
from iadmmn_jax._util._trees import eps_of, member, ratio, select, stored
from iadmmn_jax._util._vectors import greatest, summed

from ._barrier import Point
from ._local import Local

# The damping is a share of the diagonal that H lacks to be dominant, so it follows the multipliers.
_FIRST_SHARE, _RAISE, _RELIEF = 1e-2, 4, 4
_MOST_SHARE = 2  # at 1, H is semidefinite

_LEAST_FRACTION, _MOST_FRACTION = 0.99, 0.9999  # of the way to a bound that a step may go


class Direction(NamedTuple):
    move: Point
    unmet: Array  # the violation of each row that the linearisation leaves after the whole move


class System:
    def __init__(self, local: Local, scaling: Array) -> None:
        """`scaling` is a typical curvature for each entry."""
        self.barrier, self.point, self.hessian = local.barrier, local.point, local.hessian
        self.rows, self.residual, self.give = local.program.is_row, local.residual, local.give
        self.W, self.scaling = local.barrier.curvature(local.point), scaling
        self.curvatures = local.curvatures

    def _matrix(self, damping: Array) -> SaddlePoint:
        diagonal = jnp.where(self.rows, -1 / self.W - self.give, self.W + damping)
        return SaddlePoint(self.hessian, diagonal, self.rows, self.scaling)

    def convexified(self, least: Array, last: Array) -> tuple[Array, Array]:
        """A damping of `least` or more under which the step leads to a minimum, and its share.

        `last` is the most recent share that was needed, or 0.
        """
        lacking = self._lack_of_dominance()

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            share = carry[0]
            matrix = self._matrix(least + share * lacking).for_inertia()
            wrong = ~leads_to_minimum(matrix, self.rows)
            first = jnp.where(last > 0, last / _RELIEF, _FIRST_SHARE)
            raised = jnp.minimum(jnp.maximum(_RAISE * share, first), _MOST_SHARE)
            return jnp.where(wrong, raised, share), wrong & (raised < _MOST_SHARE)

        start = jnp.zeros_like(last), greatest(lacking) > 0
        share = lax.while_loop(lambda carry: carry[1], attempt, start)[0]
        return least + share * lacking, share

    def _lack_of_dominance(self) -> Array:
        """By Gershgorin's theorem, H is semidefinite with this on its diagonal."""
        sums = self.curvatures / self.barrier.units.lengths
        lack = sums * (1 - 4 * eps_of(sums)) - 2 * self.hessian.diagonal()
        return jnp.where(self.rows, 0, jnp.maximum(lack, 0))

    def factor(self, damping: Array, least_shift: Array) -> None:
        self.damping, self.solve = damping, self._matrix(damping).solver(least_shift)

    def directions(self, changes: Array, residual: Array) -> Direction:
        """One for each set of wanted `changes` in the products of gap and force."""
        solution = self.solve(jax.vmap(self._right_side)(changes) - residual)
        images = residual + self.hessian.times(solution)
        return jax.vmap(self._completed)(changes, solution, images)

    def direction(self, changes: Array, residual: Array) -> Direction:
        return member(self.directions(changes[None], residual), 0)

    def _right_side(self, changes: Array) -> Array:
        rest, preload = self.barrier.rest_and_preload(self.point, changes)
        return jnp.where(self.rows, rest - preload / self.W, self.W * rest - preload)

    def _completed(self, changes: Array, solution: Array, image: Array) -> Direction:
        barrier, rows = self.barrier, self.rows
        other = image + jnp.where(rows, -self.give, self.damping) * solution
        values, multipliers = jnp.where(rows, other, solution), jnp.where(rows, solution, -other)
        move = stored(barrier.direction(self.point, changes, *stored((values, multipliers))))
        return Direction(move, jnp.where(rows, values - barrier.values(move), 0))


class Proposal(NamedTuple):
    direction: Direction
    primal: Array  # the longest steps along it
    dual: Array


def predict(system: System) -> Direction:
    """The direction for mu = 0."""
    return system.direction(-system.point.gaps * system.point.forces, system.residual)


def wanted_gap(local: Local, predictor: Direction) -> Array:
    """The further the predictor could cut the gap, the less centring the step needs."""
    barrier, point, move = local.barrier, local.point, predictor.move
    of_gaps, of_forces = barrier.swapped(*barrier.longest_steps(point, move, 1))
    after = summed((point.gaps + of_gaps * move.gaps) * (point.forces + of_forces * move.forces))
    return local.gap * jnp.minimum(ratio(after, local.gap), 1) ** 3


def correct(
    local: Local, system: System, predictor: Direction, mu: Array, descend: bool
) -> Proposal:
    """The corrector is left out where it shortens the step, or if `descend`, turns it uphill."""
    barrier, point = local.barrier, local.point
    plain, second_order = (
        mu - point.gaps * point.forces,
        predictor.move.gaps * predictor.move.forces,
    )
    both = system.directions(jnp.stack([plain, plain - second_order]), local.residual)
    fraction = jnp.clip(1 - ratio(mu * barrier.pairs, local.gap), _LEAST_FRACTION, _MOST_FRACTION)
    primal, dual = jax.vmap(lambda move: barrier.longest_steps(point, move, fraction))(both.move)
    shorter = jnp.minimum(primal, dual)
    helps = shorter[1] >= shorter[0]
    if descend:
        slopes = jax.vmap(lambda move: summed(local.slopes_along(move, mu)))(both.move)
        helps &= (slopes[1] < 0) | (slopes[0] >= 0)
    proposals = Proposal(both, primal, dual)
    return stored(select(helps, member(proposals, 1), member(proposals, 0)))
