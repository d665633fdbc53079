"""A metric for a factorization, from the Gram matrices of its factors.

The loss's curvature is taken as a product of one number for the row and one for the column. Row i
of U then has the Hessian  mass_i gram + ridge_i diag(shape),  and one small eigendecomposition
inverts that for all rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._trees import Blocks, ratio

_LEAST_EIGENVALUE = 1e-5  # of the largest; without a ridge, the Gram matrix may be singular


class Side(NamedTuple):
    """The metric of U, or of V transposed."""

    mass: Array  # (rows, 1)
    ridge: Array  # (rows, 1)
    values: Array
    vectors: Array  # they turn the Gram matrix into `values`, and diag(shape) into ones
    diagonal: Array

    @classmethod
    def of(cls, mass: Array, ridge: Array, shape: Array, other: Array, its_mass: Array) -> "Side":
        """`other` has a row of factors for each entry of a row of this side."""
        mass, its_mass = jnp.maximum(mass, 0)[:, None], jnp.maximum(its_mass, 0)
        gram = other.T @ (ratio(its_mass, jnp.sum(its_mass))[:, None] * other)
        roots = jnp.sqrt(shape)
        values, vectors = jnp.linalg.eigh(gram / roots / roots[:, None])
        least = _LEAST_EIGENVALUE * values[-1]
        ridge = jnp.maximum(ridge, least * jnp.maximum(mass, jnp.mean(mass)))
        diagonal = mass * jnp.diag(gram) + ridge * shape
        return cls(mass, ridge, jnp.maximum(values, 0), vectors / roots[:, None], diagonal)

    def solve(self, gradient: Array) -> Array:
        return ratio(gradient @ self.vectors, self.mass * self.values + self.ridge) @ self.vectors.T


class GramMetric(NamedTuple):
    rows: Side
    columns: Side

    @property
    def diagonal(self) -> Blocks:
        return self.rows.diagonal, self.columns.diagonal.T

    def solve(self, gradient: Blocks) -> Blocks:
        return self.rows.solve(gradient[0]), self.columns.solve(gradient[1].T).T
