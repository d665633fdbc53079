"""Eliminate the leaves of a pattern ahead of its band, as they fill nothing in.

A leaf is a column with one neighbour, such as the source at one point of a grid.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._util._trees import eps_of

from ._matrix import Matrix, take

_LEAST_PIVOT = 0.65  # a power of the rounding unit; refinement makes up for a pivot that is raised


class Pruned:
    """Of an equilibrated matrix whose layout has a `core`. Vectors are in the layout's order."""

    def __init__(self, matrix: Matrix) -> None:
        assert matrix.layout.core is not None
        self.matrix, (self.is_leaf, layout) = matrix, matrix.layout.core
        self.kept = np.flatnonzero(~self.is_leaf)
        diagonal = matrix.ordered(matrix.diagonal())
        least = eps_of(diagonal) ** _LEAST_PIVOT
        self.pivots = jnp.copysign(jnp.maximum(jnp.abs(diagonal), least), diagonal)

        links = matrix.times_ordered(jnp.asarray(~self.is_leaf, diagonal.dtype))
        own = Matrix.from_products(
            layout, lambda v: self._image_in_core(self._extended(v)), diagonal.dtype
        )
        self.core = own.plus_diagonal(-self._image_in_core(self._solved_in_leaves(links)))

    def _extended(self, in_core: Array) -> Array:
        places = np.maximum(np.cumsum(~self.is_leaf) - 1, 0)
        return jnp.where(self.is_leaf, 0, take(in_core, places))

    def _image_in_core(self, vectors: Array) -> Array:
        return take(self.matrix.times_ordered(vectors), self.kept)

    def _solved_in_leaves(self, right: Array) -> Array:
        return jnp.where(self.is_leaf, right / self.pivots, 0)

    def right_of_core(self, right: Array) -> Array:
        return take(right, self.kept) - self._image_in_core(self._solved_in_leaves(right))

    def completed(self, right: Array, in_core: Array) -> Array:
        """The whole solution, from the core's."""
        solution = self._extended(in_core)
        return solution + self._solved_in_leaves(right - self.matrix.times_ordered(solution))
