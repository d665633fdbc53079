"""Gaussian elimination with partial pivoting on a band, and then on its border.

A saddle-point matrix is factored as it stands. Condensing it for a Cholesky factor would square
its conditioning, which a long horizon or a high difference does not leave room for.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._util._trees import eps_of
from iadmmn_jax._util._vectors import greatest

from ._band_lu import band_solver, lower_solve, permuted, upper_solve
from ._matrix import Matrix

_MOST_PASSES = 4  # of iterative refinement
_ENOUGH_FALL = 0.3  # of the residual in one pass, for another to be worth its cost


class Factor:
    """Solves with `matrix`, by refinement from the factors of `matrix` plus a small `shift`.

    The matrix should be equilibrated. The shift keeps it regular where rows are redundant.
    """

    def __init__(self, matrix: Matrix, shift: Array) -> None:
        self.matrix, self.ordering = matrix, matrix.layout.ordering
        shifted, banded = matrix.plus_diagonal(shift), self.ordering.banded
        if banded:
            self.solve_band = band_solver(shifted)
        if not self.ordering.border:
            return
        self.across, schur = shifted.border[:, :banded], shifted.border[:, banded:]
        if banded:
            self.spikes = self.solve_band(self.across.T)
            schur -= self.across @ self.spikes
            # Its entries may have grown so far that the shift is lost in their rounding.
            schur += jnp.diag(jnp.diag(schur)) * (len(schur) ** 0.5 * 4 * eps_of(schur))
        self.corner, _, self.permutation = lax.linalg.lu(schur)

    def _solve_once(self, right: Array) -> Array:
        banded = self.ordering.banded
        in_band, in_border = right[:banded], right[banded:]
        if banded:
            in_band = self.solve_band(in_band)
        if not self.ordering.border:
            return in_band
        in_border = permuted(in_border - self.across @ in_band, self.permutation)
        in_border = upper_solve(self.corner, lower_solve(self.corner, in_border))
        if not banded:
            return in_border
        return jnp.concatenate([in_band - self.spikes @ in_border, in_border])

    def solve(self, right: Array) -> Array:
        """For each vector along the last axis."""
        matrix = self.matrix
        target = matrix.ordered(right.reshape(-1, right.shape[-1]))
        enough = eps_of(right) ** 0.7 * greatest(jnp.abs(target))

        def refine(carry: Any) -> Any:
            solution, residual, error, passes, _ = carry
            solution += self._solve_once(residual.T).T
            residual = target - matrix.times_ordered(solution)
            left = greatest(jnp.abs(residual))
            going = (left > enough) & (left < _ENOUGH_FALL * error) & (passes < _MOST_PASSES)
            return solution, residual, left, passes + 1, going

        start = jnp.zeros_like(target), target, jnp.full_like(enough, jnp.inf), 1, True
        solution = lax.while_loop(lambda carry: carry[-1], refine, start)[0]
        return matrix.unordered(solution).reshape(right.shape)
