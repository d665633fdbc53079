"""The metric of a low-rank model: for each row of each factor, about its own Gauss-Newton matrix.

The rows of a factor share a basis, and each has its own curvatures in it. That is one product with
G's curvature, and it takes no eigenvalue from a Gram matrix, so uneven units do it little harm.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._model.low_rank._jacobian import Jacobian, Reach
from iadmmn_jax._util._linalg import along, diagonal_of
from iadmmn_jax._util._trees import Tree, eps_of, leaves, ratio

# Of the gradient, which must not move a row by its own size along a direction with no curvature.
_ROUNDINGS = 10


def _eigenvectors(matrix: Array) -> Array:
    if len(matrix) == 1:
        return jnp.ones_like(matrix)
    return lax.linalg.eigh(matrix, symmetrize_input=False, sort_eigenvalues=False)[0]


def _shared_gram(jacobian: Jacobian, weights: Tree) -> Array:
    """The sum of the rows' matrices."""
    flat = leaves(weights)
    grams = ((r.table * r.column_sums(flat[r.output])) @ r.table.T for r in jacobian.reaches)
    return functools.reduce(jnp.add, grams)


def _mixing_bases(jacobian: Jacobian, weights: Tree) -> dict[int, Array]:
    """Where a matrix A mixes an axis of rows, the eigenvectors of A' diag(weights) A."""
    grams: dict[int, Array] = {}
    for reach in jacobian.reaches:
        entries = leaves(weights)[reach.output]
        for k, link in enumerate(reach.path.links):
            if link.mixer is not None:
                sums = jnp.sum(entries, [a for a in range(entries.ndim) if a != link.axis])
                grams[k] = grams.get(k, 0) + (link.mixer.T * sums) @ link.mixer
    return {k: _eigenvectors(gram) for k, gram in grams.items()}


def _turned(reach: Reach, bases: dict[int, Array]) -> Reach:
    links = list(reach.path.links)
    for k, basis in bases.items():
        mixer = links[k].mixer
        links[k] = links[k]._replace(mixer=basis if mixer is None else mixer @ basis)
    return reach._replace(path=reach.path._replace(links=tuple(links)))


class Rotated(NamedTuple):
    """Row i has the matrix  basis diag(curvatures_i) basis'."""

    basis: Array
    mixing: dict[int, Array]  # bases for the axes of rows that features mix
    steps: Array  # 1 / curvatures

    @classmethod
    def of(
        cls, jacobian: Jacobian, weights: Tree, ridge: Array, misfit: Array
    ) -> tuple["Rotated", Array]:
        """With its diagonal. `ridge` is F's curvature in each entry."""
        of_ridge = jnp.eye(ridge.shape[-1], dtype=ridge.dtype) * jnp.sum(
            ridge, range(ridge.ndim - 1)
        )
        basis = _eigenvectors(_shared_gram(jacobian, weights) + of_ridge)
        listed = any(reach.listed for reach in jacobian.reaches)
        mixing = {} if listed else _mixing_bases(jacobian, weights)
        turned = Jacobian([_turned(reach, mixing) for reach in jacobian.reaches])
        of_G = turned.squares(weights, lambda table: (basis.T @ table) ** 2)
        squares = {k: other**2 for k, other in mixing.items()}
        diagonal = _back(of_G, basis**2, squares)
        noise = _ROUNDINGS * eps_of(ridge) * (misfit + eps_of(ridge))
        curvatures = of_G + _into(ridge + noise * diagonal, basis**2, squares)
        return cls(basis, mixing, ratio(1, curvatures)), diagonal + ridge

    def solve(self, gradient: Array) -> Array:
        return _back(self.steps * _into(gradient, *self[:2]), *self[:2])

    def energy(self, gradient: Array) -> Array:
        turned = _into(gradient, *self[:2])
        return jnp.sum(turned * self.steps * turned)


def _into(array: Array, basis: Array, mixing: dict[int, Array]) -> Array:
    for axis, other in mixing.items():
        array = along(other.T, array, axis)
    return array @ basis


def _back(array: Array, basis: Array, mixing: dict[int, Array]) -> Array:
    return _into(array, basis.T, {axis: other.T for axis, other in mixing.items()})


class Correlated(NamedTuple):
    """For a factor with a term, which acts on its entries as they stand.

    Each row has its own diagonal, and all share the correlations of their columns.
    """

    roots: Array  # of G's part of the diagonal
    correlations: Array
    ridge: Array

    @classmethod
    def of(cls, jacobian: Jacobian, weights: Tree, ridge: Array) -> tuple["Correlated", Array]:
        gram, of_G = _shared_gram(jacobian, weights), jacobian.squares(weights)
        units = ratio(1, jnp.sqrt(diagonal_of(gram)))
        return cls(jnp.sqrt(of_G), units * gram * units[:, None], ridge), of_G + ridge

    def times(self, move: Array) -> Array:
        return self.roots * ((self.roots * move) @ self.correlations) + self.ridge * move

    def bound(self) -> Array:
        """A diagonal matrix that is no less, by Gershgorin's theorem."""
        return self.roots**2 * jnp.sum(jnp.abs(self.correlations), 0) + self.ridge

    def energy(self, gradient: Array) -> Array:
        return jnp.sum(gradient * gradient * ratio(1, self.roots**2 + self.ridge, 1))


class RowMetric(NamedTuple):
    factors: tuple[Any, ...]

    def solve(self, gradient: list[Array]) -> list[Array]:
        return [own.solve(part) for own, part in zip(self.factors, gradient, strict=True)]

    def energy(self, gradient: list[Array]) -> Array:
        parts = (own.energy(part) for own, part in zip(self.factors, gradient, strict=True))
        return functools.reduce(jnp.add, parts)
