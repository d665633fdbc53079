"""The metric of a low-rank model: for each row of each factor, about its own Gauss-Newton matrix.

The rows of a factor share a basis, and each has its own curvatures in it. That is one product with
G's curvature, and it takes no eigenvalue from a Gram matrix, so uneven units do it little harm.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._model.low_rank._jacobian import Jacobian, Reach
from iadmmn_jax._util._conjugate_gradients import fixed_cg
from iadmmn_jax._util._linalg import along, diagonal_of, inverse_factor
from iadmmn_jax._util._trees import Tree, eps_of, leaves, ratio

# Of the gradient, which must not move a row by its own size along a direction with no curvature.
_ROUNDINGS = 10
_ITERATIONS = 8  # of conjugate gradients: enough to see past the stiffness of parallel columns


def _eigenvectors(matrix: Array) -> Array:
    if len(matrix) == 1:
        return jnp.ones_like(matrix)
    return lax.linalg.eigh(matrix, symmetrize_input=False, sort_eigenvalues=False)[0]


def _shared_gram(jacobian: Jacobian, weights: Tree, basis: Array | None = None) -> Array:
    """The sum of the rows' matrices."""

    def of(reach: Reach) -> Array:
        table = reach.table if basis is None else basis.T @ reach.table
        return (table * reach.column_sums(leaves(weights)[reach.output])) @ table.T

    return functools.reduce(jnp.add, map(of, jacobian.reaches))


def _bases(jacobian: Jacobian, weights: Tree, ridge: Array) -> tuple[Array, Array]:
    """The eigenvectors of that sum and the ridge; and those, made conjugate under it.

    Rounding mixes the eigenvectors whose values are under eps times the greatest, as with data that
    have a large offset. The matrix in their basis still tells them apart.
    """
    sums, identity = (
        jnp.sum(ridge, range(ridge.ndim - 1)),
        jnp.eye(ridge.shape[-1], dtype=ridge.dtype),
    )
    vectors = _eigenvectors(_shared_gram(jacobian, weights) + identity * sums)
    if len(vectors) == 1:
        return vectors, vectors
    turned = _shared_gram(jacobian, weights, vectors) + (vectors.T * sums) @ vectors
    roots = jnp.sqrt(diagonal_of(turned))
    shift = _ROUNDINGS * eps_of(ridge) * len(vectors)
    correlations = jnp.where(identity > 0, 1 + shift, ratio(turned, roots * roots[:, None]))
    return vectors, vectors @ (
        inverse_factor(correlations).T * ratio(roots, roots[:, None], identity)
    )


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
    """Row i has the inverse  basis diag(steps_i) basis'."""

    basis: Array
    mixing: dict[int, Array]  # bases for the axes of rows that features mix
    steps: Array

    @classmethod
    def of(
        cls, jacobian: Jacobian, weights: Tree, ridge: Array, misfit: Array
    ) -> tuple["Rotated", Array]:
        """With its diagonal. `ridge` is F's curvature in each entry."""
        vectors, basis = _bases(jacobian, weights, ridge)
        listed = any(reach.listed for reach in jacobian.reaches)
        mixing = {} if listed else _mixing_bases(jacobian, weights)
        turned = Jacobian([_turned(reach, mixing) for reach in jacobian.reaches])
        of_G = turned.squares(weights, lambda table: (basis.T @ table) ** 2)
        squares = {k: other**2 for k, other in mixing.items()}
        diagonal = _back(of_G, vectors**2, squares)
        noise = _ROUNDINGS * eps_of(ridge) * (misfit + eps_of(ridge))
        curvatures = of_G + _into(ridge + noise * diagonal, basis**2, squares)
        return cls(basis, mixing, ratio(1, curvatures)), diagonal + ridge

    def solve(self, gradient: Array) -> Array:
        return _back(self.steps * _into(gradient, *self[:2]), *self[:2])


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

    def solve(self, slope: Array) -> Array:
        """Roughly, for the entries that have a slope. The others are held by their term."""
        diagonal = self.roots**2 + self.ridge
        scaling, shift = jnp.where(slope == 0, 0, ratio(1, diagonal, 1)), _ROUNDINGS * eps_of(slope)
        return -fixed_cg(
            lambda move: self.times(move) + shift * diagonal * move,
            slope,
            functools.partial(jnp.multiply, scaling),
            _ITERATIONS,
        )


class RowMetric(NamedTuple):
    factors: tuple[Any, ...]

    def solve(self, gradient: list[Array]) -> list[Array]:
        return [own.solve(part) for own, part in zip(self.factors, gradient, strict=True)]
