"""Gaussian elimination with partial pivoting on a band."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iadmmn_jax._util._hardware import chains_are_dear

from ._cyclic import pivoting_solver
from ._layout import NARROW
from ._leaves import Pruned
from ._matrix import Matrix, in_blocks

Solver = Callable[[Array], Array]  # for each column


def lower_solve(factors: Array, right: Array) -> Array:
    return lax.linalg.triangular_solve(
        factors, right, left_side=True, lower=True, unit_diagonal=True
    )


def upper_solve(factors: Array, right: Array) -> Array:
    return lax.linalg.triangular_solve(factors, right, left_side=True)


def permuted(rows: Array, permutation: Array) -> Array:
    return rows.at[permutation].get(mode="promise_in_bounds", wrap_negative_indices=False)


def band_solver(matrix: Matrix) -> Solver:
    if matrix.layout.core:
        return _leaves_first(matrix)
    if matrix.layout.ordering.width > NARROW:
        return _by_blocks(matrix)
    return (pivoting_solver if chains_are_dear() else _by_columns)(matrix)


def _leaves_first(matrix: Matrix) -> Solver:
    pruned = Pruned(matrix)
    core, solve_core = pruned.core, band_solver(pruned.core)

    def solve(right: Array) -> Array:
        in_core = solve_core(core.ordered(pruned.right_of_core(right.T)).T)
        return pruned.completed(right.T, core.unordered(in_core.T)).T

    return solve


def _row(rows: Array, number: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, number, keepdims=False, allow_negative_indices=False)


def _by_columns(matrix: Matrix) -> Solver:
    """A window holds the rows that may give the next pivot. A new row takes its place."""
    _, banded, width = matrix.layout.ordering
    window, count = width + 1, banded + width + 1
    rows = matrix.band_rows(count, 2 * width + 1, np.maximum(np.arange(count) - width, 0))
    places = np.arange(window)[:, None]

    def eliminate(waiting: Array, fresh: Array) -> tuple[Array, Any]:
        pivot = lax.argmax(jnp.abs(waiting[:, 0]), 0, np.int32)
        top = _row(waiting, pivot)
        multipliers = waiting[:, :1] / top[0]
        rest = jnp.pad(waiting[:, 1:] - multipliers * top[1:], ((0, 0), (0, 1)))
        return jnp.where(places == pivot, fresh, rest), (pivot, multipliers, top)

    pivots, lower, upper = lax.scan(eliminate, rows[:window], rows[window:])[1]

    def forward(waiting: Array, inputs: Any) -> tuple[Array, Array]:
        pivot, multipliers, fresh = inputs
        top = _row(waiting, pivot)
        return jnp.where(places == pivot, fresh, waiting - multipliers * top), top

    def backward(later: Array, inputs: Any) -> tuple[Array, Array]:
        row, top = inputs
        solved = (top - jnp.sum(row[1:, None] * later[:-1], 0)) / row[0]
        return jnp.concatenate([solved[None], later[:-1]]), solved

    def solve(right: Array) -> Array:
        right = jnp.pad(right, ((0, window), (0, 0)))
        tops = lax.scan(forward, right[:window], (pivots, lower, right[window:]))[1]
        nothing = jnp.zeros((2 * width + 1, right.shape[1]), right.dtype)
        return lax.scan(backward, nothing, (upper, tops), reverse=True)[1]

    return solve


def _by_blocks(matrix: Matrix) -> Solver:
    """The band is block tridiagonal, so a block's pivots lie in its rows and the next."""
    _, banded, order = matrix.layout.ordering
    count = -(-banded // order) + 1  # the last is padding
    rows = matrix.block_rows(count, order, 3 * order, before=order)

    def forward(waiting: Array, inputs: Any) -> tuple[Array, Array]:
        factors, permutation, fresh = inputs
        both = permuted(jnp.concatenate([waiting, fresh]), permutation)
        top = lower_solve(factors[:order], both[:order])
        return both[order:] - factors[order:] @ top, top

    def eliminate(waiting: Array, fresh: Array) -> tuple[Array, Any]:
        panel = jnp.concatenate([waiting[:, :order], fresh[:, :order]])
        factors, _, permutation = lax.linalg.lu(panel)
        rest = jnp.pad(waiting[:, order:], ((0, 0), (0, order)))
        waiting, top = forward(rest, (factors, permutation, fresh[:, order:]))
        return waiting, (factors, permutation, top)

    factors, permutations, upper = lax.scan(eliminate, rows[0, :, order:], rows[1:])[1]

    def backward(later: Array, inputs: Any) -> tuple[Array, Array]:
        own, beside, top = inputs
        solved = upper_solve(own[:order], top - beside @ later)
        return jnp.concatenate([solved, later[:order]]), solved

    def solve(right: Array) -> Array:
        blocks = in_blocks(right, count, order)
        tops = lax.scan(forward, blocks[0], (factors, permutations, blocks[1:]))[1]
        nothing = jnp.zeros((2 * order, right.shape[1]), right.dtype)
        solution = lax.scan(backward, nothing, (factors, upper, tops), reverse=True)[1]
        return solution.reshape(-1, right.shape[1])[:banded]

    return solve
