"""The tangents of a solve with a term g, from its conditions on x and the multiplier u together:

    x = prox_f(x - T (grad(x) + J' u)),        h(x) = prox_g(h(x) + u / rho)

Redundant constraints leave u undetermined, so the linear system is solved for its least norm.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._trees import Blocks, Tree, eps_of, norm, ratio, stored, tmap
from iadmmn_jax.methods._base import PrimalDual

_LARGEST_DENSE = 1000  # unknowns and rows
_MOST_ITERATIONS = 20_000
_EQUILIBRATIONS = 3

Map = Callable[[Array], Array]


def moves(
    model_at: Callable[[Any], Reduced],
    parameters: Any,
    directions: Any,
    at: PrimalDual,
    steps: Blocks,
) -> tuple[Blocks, Tree]:
    """Of x and u."""
    model, (x, z, u, penalty) = model_at(parameters), at[:4]
    steps = tuple(model.steps_for(i, block) for i, block in enumerate(steps))
    units = tmap(jnp.sqrt, (tmap(lambda t, v: jnp.broadcast_to(t, v.shape), steps, x), penalty))
    zero, unravel = ravel_pytree(ot.zeros_like((x, u)))

    def conditions(move: Array, parameters: Any) -> Array:
        other = model_at(parameters)
        assert other.traced.g is not None
        moved, pulled = ot.add((x, u), ot.mul(units, unravel(move)))
        forward = ot.sub(moved, ot.mul(steps, other.lagrangian_gradient(moved, pulled)))
        y = other.h(moved)
        in_x = ot.div(ot.sub(moved, other.prox_all(forward, steps)), units[0])
        shifted = ot.add(ot.add(z, ot.sub(y, lax.stop_gradient(y))), ot.div(pulled, penalty))
        in_y = ot.mul(units[1], ot.sub(other.traced.g.prox(shifted, penalty), y))
        return ravel_pytree((in_x, in_y))[0]

    right = jax.jvp(functools.partial(conditions, zero), (parameters,), (directions,))[1]
    system = jax.linearize(lambda move: conditions(move, parameters), zero)[1]
    solver = _dense_solution if zero.size <= _LARGEST_DENSE else _iterative_solution
    return ot.mul(units, unravel(lax.custom_linear_solve(system, -right, solver, solver)))


def _or_nan(solution: Array, error: Array, right: Array) -> Array:
    return jnp.where(norm(error) <= eps_of(right) ** 0.4 * norm(right), solution, jnp.nan)


def _dense_solution(system: Map, right: Array) -> Array:
    """By the SVD of the equilibrated matrix. NaN if there is no solution."""
    # Unless they are stored, XLA would multiply out these constants while it compiles, slowly.
    identity = stored(jnp.eye(right.size, dtype=right.dtype))
    matrix = jax.vmap(system, out_axes=1)(identity)
    rows = columns = jnp.ones_like(right)
    for _ in range(_EQUILIBRATIONS):
        sizes = jnp.abs(rows[:, None] * matrix * columns)
        rows *= ratio(1, jnp.sqrt(jnp.max(sizes, 1)), 1)
        columns *= ratio(1, jnp.sqrt(jnp.max(sizes, 0)), 1)
    matrix, right = rows[:, None] * matrix * columns, rows * right
    solution = jnp.linalg.pinv(matrix, rtol=eps_of(right) ** 0.7) @ right
    return _or_nan(columns * solution, matrix @ solution - right, right)


class _Search(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array
    taken: Array


def _iterative_solution(system: Map, right: Array) -> Array:
    """By conjugate gradients on the normal equations. NaN if they find no solution."""
    transpose = jax.linear_transpose(system, right)

    def iterate(s: _Search) -> _Search:
        image = system(s.direction)
        length = ratio(s.energy, image @ image)
        residual = s.residual - length * image
        (slope,) = transpose(residual)
        direction = slope + ratio(slope @ slope, s.energy) * s.direction
        return _Search(
            s.solution + length * s.direction, residual, direction, slope @ slope, s.taken + 1
        )

    def going(s: _Search) -> Array:
        unsolved = norm(s.residual) > eps_of(right) ** 0.7 * norm(right)
        solvable = s.energy > (eps_of(right) * norm(s.residual)) ** 2
        return unsolved & solvable & (s.taken < _MOST_ITERATIONS)

    (slope,) = transpose(right)
    start = _Search(jnp.zeros_like(right), right, slope, slope @ slope, jnp.int32(0))
    solution = lax.while_loop(going, iterate, start).solution
    return _or_nan(solution, system(solution) - right, right)
