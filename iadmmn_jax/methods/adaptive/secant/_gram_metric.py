"""A metric for a factorization, from the moments of its factors under the loss's curvature.

Row i of U has the Hessian  mass_i (covariance_i + mean_i mean_i') + ridge_i diag(shape),  where the
moments are those of V's columns, weighted by that row's curvature. Each row keeps its own mean, and
all share the average covariance. So one small eigendecomposition inverts it for all rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._trees import ratio

_LEAST_EIGENVALUE = 1e-5  # of their sum; without a ridge, the covariance may be singular
_TAIL = 4  # a row's largest change in a logit, over its typical one; 2.5 to 6 serve alike


class Side(NamedTuple):
    """The metric of U, or of V transposed."""

    mass: Array  # (rows, 1)
    ridge: Array  # (rows, 1)
    means: Array
    covariance: Array
    values: Array
    vectors: Array  # they turn the covariance into `values`, and diag(shape) into ones
    diagonal: Array

    @classmethod
    def of(
        cls, mass: Array, sums: Array, ridge: Array, shape: Array, other: Array, its_mass: Array
    ) -> "Side":
        """`other` has a row of factors for each entry of a row; `sums` are its weighted sums."""
        mass, its_mass = jnp.maximum(mass, 0)[:, None], jnp.maximum(its_mass, 0)[:, None]
        # Rounding must not take a mean out of the range of what it is a mean of.
        means = jnp.clip(ratio(sums, mass), jnp.min(other, 0), jnp.max(other, 0))
        gram = _mean_square(other, its_mass)
        covariance, roots = gram - _mean_square(means, mass), jnp.sqrt(shape)
        values, vectors = jnp.linalg.eigh(covariance / roots / roots[:, None])
        least = _LEAST_EIGENVALUE * jnp.trace(gram / shape)
        ridge = jnp.maximum(ridge, least * jnp.maximum(mass, jnp.mean(mass)))
        diagonal = mass * jnp.diag(gram) + ridge * shape
        values, vectors = jnp.maximum(values, 0), vectors / roots[:, None]
        return cls(mass, ridge, means, covariance, values, vectors, diagonal)

    def solve(self, gradient: Array) -> Array:
        """By Sherman and Morrison's formula."""
        inverse, means = ratio(1, self.mass * self.values + self.ridge), self.means @ self.vectors
        plain, along = inverse * (gradient @ self.vectors), inverse * means
        share = self.mass * _dots(means, plain) / (1 + self.mass * _dots(means, along))
        return (plain - share * along) @ self.vectors.T

    def damped(self, move: Array) -> Array:
        """A zero's loss is nearly exp, where Newton's step d should have been log(1 + d)."""
        squares = _dots(move @ self.covariance, move) + _dots(move, self.means) ** 2
        reach = _TAIL * jnp.sqrt(jnp.maximum(squares, 0))
        return move * ratio(jnp.log1p(reach), reach, 1)


def _mean_square(rows: Array, weights: Array) -> Array:
    return rows.T @ (ratio(weights, jnp.sum(weights)) * rows)


def _dots(one: Array, other: Array) -> Array:
    return jnp.sum(one * other, 1, keepdims=True)


class GramMetric(NamedTuple):
    rows: Side
    columns: Side

    def solve(self, gradient: list[Array]) -> list[Array]:
        return list(map(Side.solve, self, gradient))

    def damped(self, move: list[Array]) -> list[Array]:
        return list(map(Side.damped, self, move))
