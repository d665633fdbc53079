"""Small linear algebra: the inverse of a positive definite matrix, and products along an axis."""

import math

import chex
import jax.numpy as jnp
from jax import Array, lax

from ._hardware import sizes

_WORTH_THREADS = 250  # the order from which LAPACK gets the whole matrix again


def inverse(matrix: Array) -> Array:
    """An explicit inverse turns a solve with many right sides into one fast product."""
    chex.assert_shape(matrix, (len(matrix), len(matrix)))
    half = inverse_factor(matrix)
    return half.T @ half


def inverse_factor(matrix: Array) -> Array:
    """The inverse of the Cholesky factor, by block elimination in place.

    On a CPU, LAPACK gets only the blocks on the diagonal, so that it starts no threads.
    """
    order, largest = len(matrix), sizes().factor_block
    if order <= largest or order > _WORTH_THREADS:
        return _in_one_piece(matrix)
    count = math.ceil(order / largest)
    width = -(-order // count)
    index = jnp.arange(count * width)
    padded = jnp.pad(matrix, (0, len(index) - order))
    padded = jnp.where((index[:, None] == index) & (index >= order), 1, padded)

    def eliminate(k: Array, work: Array) -> Array:
        """Left of the pivot block, `work` holds what has become of an identity matrix."""
        start, block = k * width, index // width
        rows = lax.dynamic_slice_in_dim(work, start, width)
        pivot = _in_one_piece(lax.dynamic_slice_in_dim(rows, start, width, 1))
        rows = pivot @ jnp.where(block == k, index % width == jnp.arange(width)[:, None], rows)
        rest = jnp.where(block == k, 0, work) - jnp.where(block > k, rows, 0).T @ rows
        rest = jnp.where((block < k)[:, None], work, rest)
        return lax.dynamic_update_slice_in_dim(rest, jnp.where(block > k, 0, rows), start, 0)

    return lax.fori_loop(0, count, eliminate, padded)[:order, :order]


def _in_one_piece(matrix: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def diagonal_of(matrix: Array) -> Array:
    """As a sum, which XLA fuses with its neighbours, and compiles sooner than a gather."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), 1)


def along(matrix: Array, array: Array, axis: int) -> Array:
    """The product of `matrix` with one axis of `array`."""
    return jnp.moveaxis(jnp.tensordot(matrix, array, (1, axis)), 0, axis)


def last_axis_sums(array: Array) -> Array:
    """As a product, which on a CPU takes a fraction of the time that `jnp.sum` does."""
    return array @ jnp.ones(array.shape[-1], array.dtype)


def is_definite(matrix: Array) -> Array:
    """By elimination. For a batch of tiny matrices, the library's Cholesky takes far longer."""

    def eliminate(k: Array, rest: Array) -> Array:
        row = rest[k]
        return rest - row[:, None] * (row / jnp.where(row[k] > 0, row[k], jnp.nan))

    return ~jnp.isnan(lax.fori_loop(0, len(matrix), eliminate, matrix)[-1, -1])
