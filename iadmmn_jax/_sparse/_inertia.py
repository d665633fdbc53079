"""How many eigenvalues of a symmetric matrix are negative, by Sylvester's law of inertia."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iadmmn_jax._util._hardware import chains_are_dear
from iadmmn_jax._util._vectors import summed

from ._cyclic import Symmetric
from ._leaves import Pruned
from ._matrix import Matrix


def negative_eigenvalues(matrix: Matrix) -> Array:
    """The signs of the band's L D L' in a fixed order, and of the border's Schur complement.

    A small pivot costs the later ones as many digits, so the diagonal should be kept off 0.
    """
    if matrix.layout.core:
        pruned = Pruned(matrix)
        in_leaves = jnp.sum(pruned.is_leaf & (pruned.pivots < 0), dtype=jnp.int32)
        return in_leaves + negative_eigenvalues(pruned.core)
    ordering = matrix.layout.ordering
    schur, count = matrix.border[:, ordering.banded :], jnp.int32(0)
    if ordering.banded:
        pivots, across = (_reduce_band if chains_are_dear() else _eliminate_band)(matrix)
        schur -= (across.T / pivots) @ across
        count += summed((~(pivots > 0)).astype(jnp.int32))
    if ordering.border:
        scales = lax.rsqrt(jnp.maximum(jnp.abs(jnp.diag(schur)), 1))
        count += jnp.sum(
            ~(jnp.linalg.eigvalsh(schur * scales * scales[:, None]) > 0), dtype=jnp.int32
        )
    return count


def leads_to_minimum(matrix: Matrix, rows: np.ndarray) -> Array:
    """Whether only the `rows` of a saddle-point matrix give it negative eigenvalues.

    Their own block is diagonal and negative. So without a band they can go first, and Cholesky's
    method tests what is left, ten times faster than its eigenvalues would.
    """
    if matrix.layout.ordering.banded:
        return negative_eigenvalues(matrix) <= rows.sum()
    unknowns = int(np.sum(~rows))
    across, corner = jnp.split(matrix.border[unknowns:], [unknowns], axis=1)
    condensed = matrix.border[:unknowns, :unknowns] - (across.T / jnp.diag(corner)) @ across
    return lax.linalg.cholesky(condensed, symmetrize_input=False)[-1, -1] > 0


def _eliminate_band(matrix: Matrix) -> tuple[Array, Array]:
    """Each pivot, and its row of the border at that time."""
    _, banded, width = matrix.layout.ordering
    rows = banded + width + 1  # the window starts as an identity, and takes in one row a step
    lower = matrix.band_rows(rows, width + 1, np.arange(rows) - width)
    across = jnp.pad(matrix.border[:, :banded].T, ((0, width + 1), (0, 0)))

    def eliminate(window: tuple[Array, Array], fresh: tuple[Array, Array]) -> tuple:
        (square, side), column = window, window[0][1:, 0]
        multipliers = column[:, None] / square[0, 0]
        rest = jnp.pad(square[1:, 1:] - multipliers * column, ((0, 0), (0, 1)))
        window = (
            jnp.vstack([rest, fresh[0]]),
            jnp.vstack([side[1:] - multipliers * side[0], fresh[1]]),
        )
        return window, (square[0, 0], side[0])

    start = jnp.eye(width + 1, dtype=lower.dtype), jnp.zeros_like(across[: width + 1])
    return lax.scan(eliminate, start, (lower, across))[1]


def _reduce_band(matrix: Matrix) -> tuple[Array, Array]:
    """The same by cyclic reduction, whose padding adds pivots of 1."""
    factors, ordering = Symmetric(matrix, _factor_block), matrix.layout.ordering
    if not ordering.border:
        return factors.pivots, jnp.zeros((len(factors.pivots), 0), matrix.band.dtype)
    return factors.pivots, factors.forward(matrix.border[:, : ordering.banded].T)


def _factor_block(block: Array) -> tuple[Array, Array]:
    """The inverse of L, and D. The largest entry left on the diagonal is the next pivot.

    A block may begin with a constraint's row, whose tiny pivot would swamp its unknowns' curvature.
    """
    order = len(block)

    def eliminate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, waiting = carry
        k = jnp.argmax(jnp.where(waiting, jnp.abs(jnp.diag(work)), -1))
        waiting &= jnp.arange(order) != k
        multipliers = jnp.where(waiting, work[k, :order] / work[k, k], 0)
        return work - multipliers[:, None] * work[k], waiting

    start = jnp.hstack([block, jnp.eye(order, dtype=block.dtype)]), jnp.ones(order, bool)
    work = lax.fori_loop(0, order - 1, eliminate, start)[0]
    return work[:, order:], jnp.diag(work)
