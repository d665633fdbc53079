"""The tangents of a `NonlinearProgram`'s solution, from the sparse factors that its steps use.

Each entry is either held on a bound or a kink, or has a multiplier that its term fixes. With that
active set, the tangents solve Newton's system without a barrier.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model._program import EntryPieces, NonlinearProgram
from iadmmn_jax._sparse._saddle_point import SaddlePoint
from iadmmn_jax._util._trees import Blocks, Tree, eps_of, fill, norm, ratio, tmap
from iadmmn_jax.methods._base import PrimalDual


def moves(
    model_at: Callable[[Any], Reduced],
    parameters: Any,
    directions: Any,
    at: PrimalDual,
    steps: Blocks,
) -> tuple[Blocks, Tree]:
    """Of x and of g's subgradient. NaN where the system has no solution."""
    program = NonlinearProgram(model_at(parameters), at.x)
    rows, values = program.is_row, program.joined(at.x, at.z, at.sums[0])
    scaling = program.joined(tmap(jnp.reciprocal, steps), at.penalty, at.sums[2])
    point = program.joined(at.x, at.subgradient, at.sums[1])
    expansion = program.expansion(lax.stop_gradient(point))
    multipliers = jnp.where(rows, point, -expansion.slope)
    held, above = _active_set(program.pieces, values, multipliers, scaling)
    ridge = program.pieces.ridge
    known = jnp.where(rows, ~held & (ridge == 0), held)

    def fixed_by_terms(parameters: Any) -> tuple[Array, Array]:
        """The value of each held entry, and the multiplier of each other."""
        lower, upper, ridge, kinked = NonlinearProgram(model_at(parameters), at.x).pieces
        end = jnp.where(above, upper, lower)
        return jnp.where(held & ~kinked, end, 0), jnp.where(~held & kinked, end + ridge * values, 0)

    def slope(point: Array, parameters: Any) -> Array:
        return jax.grad(NonlinearProgram(model_at(parameters), at.x).lagrangian)(point)

    d_value, d_multiplier = jax.jvp(fixed_by_terms, (parameters,), (directions,))[1]
    given = jnp.where(known, jnp.where(rows, d_multiplier, d_value), 0)
    change = jax.jvp(slope, (point, parameters), (given, directions))[1]
    right = jnp.where(rows, d_value - d_multiplier * ratio(1, ridge), -d_multiplier) - change
    diagonal = jnp.where(rows, jnp.where(held, 0, -ratio(1, ridge)), ridge)
    product = jax.linearize(lambda point: slope(point, parameters), point)[1]

    def system(move: Array) -> Array:
        return jnp.where(known, move, product(jnp.where(known, 0, move)) + diagonal * move)

    immovable = jnp.where(rows, -1 / scaling, scaling) / eps_of(point) ** 2
    matrix = SaddlePoint(expansion.hessian, jnp.where(known, immovable, diagonal), rows, scaling)
    factored = matrix.solver()

    def solve(system: Callable[[Array], Array], right: Array) -> Array:
        move = jnp.where(known, right, factored(jnp.where(known, 0, right)))
        error, size = (norm(matrix.scales * v) for v in (system(move) - right, right))
        return jnp.where(error <= eps_of(right) ** 0.3 * size, move, jnp.nan)

    move = given + lax.custom_linear_solve(
        system, jnp.where(known, 0, right), solve, symmetric=True
    )
    return program.blocks(move), program.as_y(move, fill(at.z, 0))


def _active_set(
    pieces: EntryPieces, values: Array, multipliers: Array, scaling: Array
) -> tuple[Array, Array]:
    """Whether each entry is held, and whether its upper bound or slope is the one that applies."""
    lower, upper, ridge, kinked = pieces
    pushed = jnp.where(
        kinked, multipliers + (scaling - ridge) * values, values + multipliers / scaling
    )
    inside = (pushed > lower) & (pushed < upper)
    return jnp.where(kinked, inside, ~inside), pushed >= upper
