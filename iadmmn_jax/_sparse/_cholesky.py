"""Cholesky's method for a positive definite matrix: on the band block by block, then the border."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._util._hardware import chains_are_dear
from iadmmn_jax._util._linalg import inverse_factor

from ._cyclic import Symmetric
from ._matrix import Matrix, in_blocks

_LEAST_BLOCK = 16  # a smaller one costs as much, in the calls of its kernels


class _Blocks(NamedTuple):
    """Of the factor L, for each block of rows."""

    inverse: Array  # of its block on the diagonal, so that a solve needs only products
    left: Array  # its block to the left of that


def _factor_band(matrix: Matrix) -> _Blocks:
    order = max(matrix.layout.ordering.width, _LEAST_BLOCK)
    count = -(-matrix.layout.ordering.banded // order)
    rows = matrix.block_rows(count, order, 2 * order, before=order)

    def eliminate(before: Array, fresh: Array) -> tuple[Array, _Blocks]:
        left = fresh[:, :order] @ before.T
        inverse = inverse_factor(fresh[:, order:] - left @ left.T)
        return inverse, _Blocks(inverse, left)

    return lax.scan(eliminate, jnp.zeros((order, order), rows.dtype), rows)[1]


def _forward(blocks: _Blocks, right: Array) -> Array:
    """L^-1 times each column."""

    def step(before: Array, inputs: Any) -> tuple[Array, Array]:
        block, fresh = inputs
        return (solved := block.inverse @ (fresh - block.left @ before)), solved

    rows = in_blocks(right, *blocks.left.shape[:2])
    return lax.scan(step, 0 * rows[0], (blocks, rows))[1].reshape(-1, right.shape[1])[: len(right)]


def _backward(blocks: _Blocks, right: Array) -> Array:
    """L'^-1 times each column."""

    def step(from_later: Array, inputs: Any) -> tuple[Array, Array]:
        block, fresh = inputs
        solved = block.inverse.T @ (fresh - from_later)
        return block.left.T @ solved, solved

    rows = in_blocks(right, *blocks.left.shape[:2])
    solution = lax.scan(step, 0 * rows[0], (blocks, rows), reverse=True)[1]
    return solution.reshape(-1, right.shape[1])[: len(right)]


def _halves(matrix: Matrix) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Products with L^-1 and with its transpose, for the band's factor L."""
    if chains_are_dear():
        factors = Symmetric(matrix, lambda block: (inverse_factor(block), jnp.ones_like(block[0])))
        return factors.forward, factors.backward
    blocks = _factor_band(matrix)
    return functools.partial(_forward, blocks), functools.partial(_backward, blocks)


def cholesky_solver(matrix: Matrix) -> Callable[[Array], Array]:
    """Factor a matrix that has a band. The result solves for one vector."""
    banded, (forward, backward) = matrix.layout.ordering.banded, _halves(matrix)
    if matrix.layout.ordering.border:
        across = forward(matrix.border[:, :banded].T)
        corner = inverse_factor(matrix.border[:, banded:] - across.T @ across)

    def solve(right: Array) -> Array:
        right = matrix.ordered(right)[:, None]
        in_band, in_border = forward(right[:banded]), right[banded:]
        if matrix.layout.ordering.border:
            in_border = corner.T @ (corner @ (in_border - across.T @ in_band))
            in_band -= across @ in_border
        return matrix.unordered(jnp.concatenate([backward(in_band), in_border])[:, 0])

    return solve
