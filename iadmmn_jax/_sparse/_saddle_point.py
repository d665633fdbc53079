"""A matrix [[H, J'], [J, 0]] plus a diagonal, whose entries may be huge or tiny."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iadmmn_jax._util._trees import eps_of

from ._lu import Factor
from ._matrix import Matrix

# The shifts that keep the equilibrated matrix regular, as powers of the rounding unit. Without
# pivoting, a shift d costs the later pivots a factor 1 / d.
_WITH_PIVOTING, _WITHOUT_PIVOTING = 0.9, 0.65
# Nor is there pivoting between a band and its border. Refinement then gains this factor a pass, but
# cannot make up for a shift over the least singular value, which falls fast with the horizon.
_ROUNDINGS_WITH_BORDER = 256
_LEAST_SHIFT = 1e-9  # under the least singular value of a long horizon, but lost in float32's sums
_LEAST_ROW = 0.25  # a power of the rounding unit; in a smaller row, all the unknowns are held fast


class SaddlePoint:
    def __init__(self, hessian: Matrix, diagonal: Array, rows: np.ndarray, scaling: Array) -> None:
        """`rows` marks the second block. `scaling` is a typical curvature for each entry."""
        self.signs, self.eps = np.where(rows, -1, 1).astype(diagonal.dtype), eps_of(diagonal)
        curvature = jnp.maximum(jnp.abs(hessian.diagonal()) + jnp.abs(diagonal), scaling)
        of_unknowns = jnp.where(rows, 0, lax.rsqrt(curvature))
        sizes = jnp.maximum(abs(hessian).times(of_unknowns), jnp.sqrt(jnp.abs(diagonal)))
        sizes = jnp.maximum(sizes, self.eps**_LEAST_ROW * lax.rsqrt(scaling))
        self.scales = jnp.where(rows, 1 / sizes, of_unknowns)
        self.matrix = hessian.plus_diagonal(diagonal).scaled(self.scales)

    def for_inertia(self) -> Matrix:
        return self.matrix.plus_diagonal(self.signs * self.eps**_WITHOUT_PIVOTING)

    def solver(self, least_shift: Any = False) -> Callable[[Array], Array]:
        """Factor the matrix. The result solves for each vector along a last axis.

        If `least_shift`, redundant rows may give a zero pivot in float32, and so NaN.
        """
        ordering, safe = self.matrix.layout.ordering, self.eps**_WITH_PIVOTING
        shift = jnp.where(least_shift, min(safe, _LEAST_SHIFT), safe).astype(self.signs.dtype)
        if ordering.banded and ordering.border:
            shift = jnp.full_like(shift, _ROUNDINGS_WITH_BORDER * self.eps)
        factor = Factor(self.matrix, self.signs * shift)
        return lambda right: self.scales * factor.solve(self.scales * right)
