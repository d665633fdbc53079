"""Minimise a quadratic model  <g, u - x> + <u - x, H (u - x)> / 2,  with or without terms f_i."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._util._trees import (
    LinearMap,
    Tree,
    dot,
    dtype_of,
    eps_of,
    fill,
    ratio,
    select,
    tmap,
)

_CG_LIMIT = 2000


class _Krylov(NamedTuple):
    move: Tree
    residual: Tree
    direction: Tree
    energy: Array
    decrease: Array
    taken: Array
    going: Array


def truncated_cg(
    product: LinearMap, gradient: Tree, precondition: LinearMap, patience: Any, negligible: Any
) -> Tree:
    """The move u - x by preconditioned conjugate gradients.

    It stops on negative curvature, or by Nash and Sofer's rule: when the last iteration gained
    under 1 / `patience` of the mean of those so far. That rule can miss a flat direction, so while
    the decrease is under `negligible`, it goes on until the residual rules out a larger one.
    """

    def iterate(s: _Krylov) -> _Krylov:
        image = product(s.direction)
        curvature = dot(s.direction, image)
        length = ratio(s.energy, curvature, s.taken == 0)
        residual = ot.add_scale(s.residual, -length, image)
        scaled = precondition(residual)
        energy, gain = dot(residual, scaled), length * s.energy / 2
        gaining = patience * (s.taken + 1) * gain > s.decrease + gain
        unsure = (s.decrease + gain < negligible) & (energy > eps_of(energy) * negligible)
        going = (curvature > 0) & (gaining | unsure)
        return _Krylov(
            move=ot.add_scale(s.move, length, s.direction),
            residual=residual,
            direction=ot.add_scale(scaled, ratio(energy, s.energy), s.direction),
            energy=energy,
            decrease=s.decrease + gain,
            taken=s.taken + 1,
            going=going & (energy > 0) & (s.taken < _CG_LIMIT),
        )

    residual = ot.scale(-1, gradient)
    scaled = precondition(residual)
    energy = dot(residual, scaled)
    start = _Krylov(
        fill(gradient, 0), residual, scaled, energy, 0 * energy, jnp.int32(0), energy > 0
    )
    return lax.while_loop(lambda s: s.going, iterate, start).move


class _Descent(NamedTuple):
    point: Tree
    slope: Tree  # the model's gradient at `point`
    ahead: Tree
    slope_ahead: Tree
    stiffness: Array
    momentum: Array
    first: Array
    taken: Array
    going: Array


def proximal_descent(
    product: LinearMap,
    gradient: Tree,
    x: Tree,
    prox: Callable[[Tree, Tree], Tree],
    steps: Tree,
    *,
    stiffness: Any,
    limit: int,
    reduction: float,
) -> tuple[Tree, Array]:
    """The point u by FISTA with restarts, and the stiffness that its backtracking settled on.

    Step lengths are `steps / stiffness`. It stops when a step is `reduction` times the first.
    """

    def iterate(s: _Descent) -> _Descent:
        lengths = ot.scale(1 / s.stiffness, steps)
        point = prox(tmap(lambda v, t, g: v - t * g, s.ahead, lengths, s.slope_ahead), lengths)
        move = ot.sub(point, s.ahead)
        image, scaled = product(move), ot.div(move, steps)
        length = dot(move, scaled)
        curvature = ratio(dot(move, image), length)
        slope, progress = ot.add(s.slope_ahead, image), ot.sub(point, s.point)
        momentum = jnp.where(dot(scaled, progress) < 0, 0, s.momentum + 1)
        alpha = jnp.maximum(momentum - 1, 0) / (momentum + 2)
        length *= s.stiffness**2
        first = jnp.where(s.first > 0, s.first, length)
        taken = s._replace(
            point=point,
            slope=slope,
            ahead=ot.add_scale(point, alpha, progress),
            slope_ahead=ot.add_scale(slope, alpha, ot.sub(slope, s.slope)),
            momentum=momentum,
            first=first,
            going=length > reduction**2 * first,
        )
        s = select(curvature > 1.001 * s.stiffness, s._replace(stiffness=1.3 * curvature), taken)
        return s._replace(taken=s.taken + 1, going=s.going & (s.taken + 1 < limit))

    zero = jnp.zeros((), dtype_of(x))
    start = _Descent(
        x, gradient, x, gradient, zero + stiffness, zero, zero, jnp.int32(0), jnp.bool_(True)
    )
    end = lax.while_loop(lambda s: s.going, iterate, start)
    return end.point, end.stiffness


def bounded_descent(
    product: LinearMap,
    gradient: Tree,
    x: Tree,
    prox: Callable[[Tree, Tree], Tree],
    steps: Tree,
    count: int,
) -> Tree:
    """The point u after `count` steps of FISTA, for a convex term and `steps` known to be safe.

    It has none of the sums and tests that take most of the time in `proximal_descent`.
    """
    offset = ot.sub(x, ot.mul(steps, gradient))

    def iterate(k: Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        before, ahead = carry  # a point, and a move from x
        point = prox(ot.add(offset, ot.sub(ahead, ot.mul(steps, product(ahead)))), steps)
        alpha = k.astype(dtype_of(x)) / (k + 3).astype(dtype_of(x))
        return point, ot.add_scale(ot.sub(point, x), alpha, ot.sub(point, before))

    # Unrolled once, the two arrays of the carry trade places without being copied.
    return lax.fori_loop(np.int32(0), np.int32(count), iterate, (x, fill(x, 0)), unroll=2)[0]
