"""Block cyclic reduction of a band, for devices on which a long chain of small kernels is slow.

Each level eliminates every other block in one batch, so the depth is the logarithm of the length.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._matrix import Matrix, in_blocks


def _levels(blocks: int) -> int:
    """How many halvings leave one block."""
    return (blocks - 1).bit_length()


def _interleaved(first: Array, between: Array) -> Array:
    """`first` has one block more, so it also comes last."""
    pairs = jnp.stack([first[:-1], between], 1).reshape(-1, *first.shape[1:])
    return jnp.concatenate([pairs, first[-1:]])


def _side_by_side(unknowns: Array) -> Array:
    return jnp.concatenate([unknowns[:-1], unknowns[1:]], 1)


class _Level(NamedTuple):
    inverse: Array  # of the factor of each block that goes
    links: Array  # that, times the block's entries in its two neighbours' columns
    pivots: Array


class Symmetric:
    """The band as L D L', with no pivoting between blocks. D goes level by level, and is padded.

    `factor` gives the inverse of one block's L, and its D.
    """

    def __init__(self, matrix: Matrix, factor: Callable[[Array], tuple[Array, Array]]) -> None:
        _, self.banded, width = matrix.layout.ordering
        self.order = order = max(width, 1)
        self.count = 2 ** _levels(-(-self.banded // order) + 1) - 1
        left, own = jnp.split(matrix.block_rows(self.count, order, 2 * order, before=order), 2, 2)
        self.levels = []
        while len(own):
            inverse, pivots = jax.vmap(factor)(own[::2])
            right = jnp.pad(left[1::2].mT, ((0, 1), (0, 0), (0, 0)))
            links = inverse @ jnp.concatenate([left[::2], right], 2)
            self.levels.append(_Level(inverse, links, pivots[..., None]))
            fill = (links / pivots[..., None]).mT @ links
            own = own[1::2] - fill[:-1, order:, order:] - fill[1:, :order, :order]
            left = -fill[:-1, order:, :order]

    @property
    def pivots(self) -> Array:
        return jnp.concatenate([level.pivots.ravel() for level in self.levels])

    def forward(self, right: Array) -> Array:
        """L^-1 times each column."""
        waiting, solved = in_blocks(right, self.count, self.order), []
        for inverse, links, pivots in self.levels:
            solved.append(inverse @ waiting[::2])
            to_left, to_right = jnp.split(links.mT @ (solved[-1] / pivots), 2, 1)
            waiting = waiting[1::2] - to_right[:-1] - to_left[1:]
        return jnp.concatenate(solved).reshape(-1, right.shape[1])

    def backward(self, right: Array) -> Array:
        """L'^-1 times each column."""
        waiting = right.reshape(self.count, self.order, -1)
        solution = waiting[:0]
        for inverse, links, pivots in reversed(self.levels):
            waiting, own = jnp.split(waiting, [len(waiting) - len(inverse)])
            neighbours = _side_by_side(jnp.pad(solution, ((1, 1), (0, 0), (0, 0))))
            solution = _interleaved(inverse.mT @ (own - links @ neighbours / pivots), solution)
        return solution.reshape(-1, right.shape[1])[: self.banded]


def _eliminator(columns: Array) -> Array:
    """A matrix that takes these columns to an identity above zeros, by partial pivoting.

    Zeros make them square, as a GPU's library factors no other batch in one call.
    """
    _, rows, order = columns.shape
    factors, _, permutation = lax.linalg.lu(jnp.pad(columns, ((0, 0), (0, 0), (0, rows - order))))
    identity = jnp.eye(rows, dtype=columns.dtype)
    factors = jnp.where(np.arange(rows) < order, factors, identity)
    lower = lax.linalg.triangular_solve(
        factors, identity[permutation], left_side=True, lower=True, unit_diagonal=True
    )
    return lax.linalg.triangular_solve(factors, lower, left_side=True)


def pivoting_solver(matrix: Matrix) -> Callable[[Array], Array]:
    """Factor a band whose diagonal blocks may be singular. The result solves for each column.

    With the columns cut half a block before the rows, each block of rows holds two blocks of
    unknowns. Two neighbours then hold all entries of the one between them, and so all its pivots.
    """
    _, banded, width = matrix.layout.ordering
    half = max(width, 1)
    order = 2 * half
    count = 2 ** _levels(-(-banded // order))
    rows = matrix.block_rows(count, order, 2 * order, before=half)
    levels = []
    while len(rows) > 1:
        (first, shared), (also_shared, last) = (
            jnp.split(rows[::2], 2, 2),
            jnp.split(rows[1::2], 2, 2),
        )
        eliminator = _eliminator(jnp.concatenate([shared, also_shared], 1))
        outer = eliminator[..., :order] @ first, eliminator[..., order:] @ last
        links, rows = jnp.split(jnp.concatenate(outer, 2), 2, 1)
        levels.append((eliminator, links))
    inverse = _eliminator(rows[..., half:-half])  # the other columns lie outside the matrix

    def solve(right: Array) -> Array:
        waiting, tops = in_blocks(right, count, order), []
        for eliminator, _ in levels:
            pairs = waiting.reshape(len(eliminator), 2 * order, -1)
            top, waiting = jnp.split(eliminator @ pairs, 2, 1)
            tops.append(top)
        solution = jnp.pad((inverse @ waiting)[0], ((half, half), (0, 0))).reshape(2, order, -1)
        for (_, links), top in zip(levels[::-1], tops[::-1], strict=True):
            solution = _interleaved(solution, top - links @ _side_by_side(solution))
        return solution.reshape(-1, right.shape[1])[half : half + banded]

    return solve
