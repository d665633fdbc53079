"""The inverse of a small positive definite matrix."""

import chex
import jax.numpy as jnp
from jax import Array, lax


def inverse(matrix: Array) -> Array:
    """An explicit inverse turns a solve with many right sides into one fast product."""
    chex.assert_shape(matrix, (len(matrix), len(matrix)))
    half = _inverse_factor(matrix)
    return half.T @ half


def _inverse_factor(matrix: Array) -> Array:
    """The inverse of the Cholesky factor, by halves.

    From order 32 OpenBLAS starts threads, which then spin on the cores that XLA needs for the
    large products, and double their time.
    """
    order, k = len(matrix), len(matrix) // 2
    if order < 32 or order > 250:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        identity = jnp.eye(order, dtype=matrix.dtype)
        return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    top = _inverse_factor(matrix[:k, :k])
    corner = matrix[k:, :k] @ top.T
    bottom = _inverse_factor(matrix[k:, k:] - corner @ corner.T)
    return jnp.block([[top, jnp.zeros_like(corner.T)], [-bottom @ (corner @ top), bottom]])
