"""Minimise  <g, u - x> + <u - x, H (u - x)> / 2 + f(u)  by accelerated proximal gradient steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._util._trees import LinearMap, Tree, dot, dtype_of, ratio, select, tmap


class _Descent(NamedTuple):
    point: Tree
    slope: Tree  # the model's gradient at `point`
    ahead: Tree
    slope_ahead: Tree
    lipschitz: Array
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
    limit: int,
    reduction: float,
) -> tuple[Tree, Array]:
    """The point u by FISTA with restarts, and the Lipschitz estimate from its backtracking.

    Step lengths are `steps` over that estimate, which starts at 1.
    It stops when a step is `reduction` times the first.
    """

    def iterate(s: _Descent) -> _Descent:
        lengths = ot.scale(1 / s.lipschitz, steps)
        point = prox(tmap(lambda v, t, g: v - t * g, s.ahead, lengths, s.slope_ahead), lengths)
        move = ot.sub(point, s.ahead)
        image, scaled = product(move), ot.div(move, steps)
        length = dot(move, scaled)
        curvature = ratio(dot(move, image), length)
        slope, progress = ot.add(s.slope_ahead, image), ot.sub(point, s.point)
        momentum = jnp.where(dot(scaled, progress) < 0, 0, s.momentum + 1)
        alpha = jnp.maximum(momentum - 1, 0) / (momentum + 2)
        length *= s.lipschitz**2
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
        s = select(curvature > 1.001 * s.lipschitz, s._replace(lipschitz=1.3 * curvature), taken)
        return s._replace(taken=s.taken + 1, going=s.going & (s.taken + 1 < limit))

    zero = jnp.zeros((), dtype_of(x))
    start = _Descent(x, gradient, x, gradient, zero + 1, zero, zero, jnp.int32(0), jnp.bool_(True))
    end = lax.while_loop(lambda s: s.going, iterate, start)
    return end.point, end.lipschitz


def bounded_descent(
    product: LinearMap,
    gradient: Tree,
    x: Tree,
    prox: Callable[[Tree, Tree], Tree],
    steps: Tree,
    count: int,
) -> Tree:
    """What `prox` maps to the point u after `count` steps of FISTA, for `steps` known to be safe.

    It has none of the sums and tests that take most of the time in `proximal_descent`.
    """
    offset = ot.sub(x, ot.mul(steps, gradient))

    def iterate(k: Array, aims: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        aim, before = aims
        point, alpha = prox(aim, steps), k.astype(dtype_of(x)) / (k + 3).astype(dtype_of(x))
        ahead = ot.add_scale(ot.sub(point, x), alpha, ot.sub(point, before))  # a move from x
        return ot.add(offset, ot.sub(ahead, ot.mul(steps, product(ahead)))), point

    return lax.fori_loop(np.int32(0), np.int32(count - 1), iterate, (offset, x))[0]
