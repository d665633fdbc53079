"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel: a few products a step.

With moves S, differences Y of the gradient, and R the upper triangle of S'Y, the direction for a
gradient g is  p + S R^-T (diag(R) a - Y'p),  where a = R^-1 S'g and p = H (g - Y a). optax's takes
only a number for H. The products are written as sums, which compile several times sooner.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._util._linalg import diagonal_of
from iadmmn_jax._util._trees import Tree, dtype_of, leaves, ratio, tmap

PAIRS = 6  # more save few steps in a good metric, and each costs four passes over x


def _dots(ring: Tree, vector: Tree) -> Array:
    parts = tmap(lambda rows, v: jnp.sum(rows * v, range(1, rows.ndim)), ring, vector)
    return functools.reduce(jnp.add, leaves(parts))


def _combined(shares: Array, ring: Tree) -> Tree:
    def of(rows: Array) -> Array:
        return functools.reduce(jnp.add, (shares[k] * rows[k] for k in range(PAIRS)))

    return tmap(of, ring)


class Pairs(NamedTuple):
    """A ring. An empty place has zeros in its row and column of `inverse`."""

    moves: Tree
    differences: Tree
    inverse: Array  # of R, which keeps the rest of it when the oldest pair goes
    oldest: Array

    @classmethod
    def empty(cls, like: Tree) -> "Pairs":
        ring = tmap(lambda leaf: jnp.zeros((PAIRS, *leaf.shape), leaf.dtype), like)
        return cls(ring, ring, jnp.zeros((PAIRS, PAIRS), dtype_of(like)), jnp.int32(0))

    def forgotten(self, flag: Array) -> "Pairs":
        return self._replace(inverse=jnp.where(flag, 0, self.inverse))

    def shares(self, gradient: Tree) -> Array:
        """a."""
        return _dots(self.inverse, _dots(self.moves, gradient))

    def explained(self, shares: Array) -> Tree:
        """Y a."""
        return _combined(shares, self.differences)

    def correction(self, shares: Array, plain: Tree) -> Tree:
        """What the direction has beyond p, which is `plain`."""
        rest = ratio(shares, diagonal_of(self.inverse)) - _dots(self.differences, plain)
        return _combined(jnp.sum(rest[:, None] * self.inverse, 0), self.moves)

    def added(self, move: Tree, difference: Tree, curvature: Array, usable: Array) -> "Pairs":
        """The oldest pair goes, even if the new one is not `usable`: that spares a copy."""

        def put(rows: Array, new: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, jnp.where(usable, new, 0), self.oldest, 0)

        moves, differences = tmap(put, self.moves, move), tmap(put, self.differences, difference)
        new = jnp.arange(PAIRS) == self.oldest
        rest = jnp.where(new | new[:, None], 0, self.inverse)
        column = jnp.where(new, 1, -_dots(rest, _dots(moves, difference))) / curvature
        inverse = jnp.where(new & usable, column[:, None], rest)
        return Pairs(moves, differences, inverse, (self.oldest + usable) % PAIRS)
