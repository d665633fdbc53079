"""Mehrotra's choice of the barrier weight mu from a predictor, and his corrector."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._trees import member, ratio, select, stored
from iadmmn_jax._util._vectors import summed

from ._local import Local
from ._newton import Direction, System

_LEAST_FRACTION, _MOST_FRACTION = 0.99, 0.9999  # of the way to a bound that a step may go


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
