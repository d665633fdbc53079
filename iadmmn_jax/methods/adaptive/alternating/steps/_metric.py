"""The metric of a block step: the Hessian in one factor of the penalty and F, or a bound on it.

In units of beta, row i has the matrix  a_i gram + diag(ridge_i). Where features mix the rows, a
becomes a matrix, and the whole a Kronecker product.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._model.low_rank._grams import GramTerm, outer
from iadmmn_jax._util._hardware import branches_are_dear
from iadmmn_jax._util._linalg import along, inverse
from iadmmn_jax._util._trees import eps_of, ratio

# Between two rows whose matrices are inverted. A row in between gets a step at most 15% too short.
_NODE_RATIO, _MOST_NODES = 5.0, 8

Bases = dict[int, Array]  # for each axis along which a matrix mixes the rows


class Ridge(NamedTuple):
    """A bound on F's curvature in a factor: a number for each row, times one for each column."""

    columns: Array
    rows: Array | None = None

    @classmethod
    def above(cls, diagonal: Array, by_rows: bool) -> "Ridge":
        axes, rows = tuple(range(diagonal.ndim - 1)), None
        if by_rows:
            means = jnp.mean(diagonal, -1, keepdims=True)
            rows = jnp.where(means > 0, ratio(means, jnp.mean(means)), 1)
        return cls(jnp.max(diagonal if rows is None else diagonal / rows, axes), rows)

    @property
    def entries(self) -> Array:
        return self.columns if self.rows is None else self.rows * self.columns


def _above_all(scales: tuple[Array | None, ...]) -> Array | None:
    """One scale for an axis of rows, which is at least that of each path."""
    given = [scale for scale in scales if scale is not None]
    if all(scale.ndim == 1 for scale in given):
        return functools.reduce(jnp.maximum, given) if given else None
    full = [jnp.eye(len(given[0]), dtype=given[0].dtype) if s is None else s for s in scales]
    return functools.reduce(jnp.add, (jnp.diag(s) if s.ndim == 1 else s for s in full))


def _dominant(matrix: Array) -> Array:
    """A diagonal that bounds a semidefinite `matrix` (Gershgorin, after scaling)."""
    root = jnp.sqrt(jnp.diagonal(matrix))
    return root * (jnp.abs(matrix) @ ratio(1, root))


class Metric:
    def __init__(self, terms: list[GramTerm], ridge: Ridge, beta: Any) -> None:
        gram = functools.reduce(jnp.add, (term.gram for term in terms))
        scales = tuple(map(_above_all, zip(*(term.scales for term in terms), strict=True)))
        self.whole, self.ndim = GramTerm(gram, scales, gram), len(scales) + 1
        self.ridge = ridge._replace(columns=ridge.columns / beta)

    def shift(self, scale: Any = 1) -> Array:
        """The ridge, raised so that rank-deficient factors give a definite matrix too."""
        gram = self.whole.gram
        shift = 10 * eps_of(gram) * len(gram) ** 0.5 * scale * jnp.diagonal(gram)
        return jnp.where(shift + self.ridge.columns > 0, shift + self.ridge.columns, 1)

    def _inverse(self, scale: Any = 1) -> Array:
        gram = self.whole.gram
        return inverse(
            scale * gram + jnp.where(jnp.eye(len(gram), dtype=bool), self.shift(scale), 0)
        )

    def multiply(self, move: Array) -> Array:
        return self.whole.scaled(move @ self.whole.gram) + self.ridge.entries * move

    def safe_steps(self) -> Array:
        """The inverse of a diagonal matrix that bounds the metric."""
        rows = [s if s is None or s.ndim == 1 else _dominant(s) for s in self.whole.scales]
        return ratio(1, outer(rows, self.ndim) * _dominant(self.whole.gram) + self.ridge.entries, 1)

    def eigenvectors(self) -> Bases:
        scales = enumerate(self.whole.scales)
        return {k: jnp.linalg.eigh(s)[1] for k, s in scales if s is not None and s.ndim == 2}

    def solve(self, gradient: Array, bases: Bases) -> Array:
        """`bases` are `eigenvectors`. If those are out of date, the move is shorter."""
        if self.ridge.rows is None and all(scale is None for scale in self.whole.scales):
            return gradient @ self._inverse()
        values: list[Any] = list(self.whole.scales)
        for axis, basis in bases.items():
            turned = basis.T @ values[axis] @ basis
            floor = 10 * eps_of(turned) * jnp.max(turned)
            diagonal = jnp.eye(len(turned), dtype=bool)
            values[axis] = _dominant(jnp.where(diagonal, jnp.maximum(turned, floor), turned))
            gradient = along(basis.T, gradient, axis)
        rows = 1 if self.ridge.rows is None else self.ridge.rows
        move = self._interpolated(gradient / rows, outer(values, self.ndim) / rows)
        for axis, basis in bases.items():
            move = along(basis, move, axis)
        return move

    def _interpolated(self, gradient: Array, scales: Array) -> Array:
        """Each row's inverse from those at a few scales, by linear interpolation in 1 / scale.

        That is exact where either the Gram matrix or the ridge dominates, and never overshoots. It
        needs no eigendecomposition, which would cost more than the step at a high rank.
        """
        low, high = jnp.min(scales), jnp.max(scales)
        gaps = jnp.nan_to_num(jnp.ceil(jnp.log(high / low) / jnp.log(_NODE_RATIO) - 1e-3))
        gaps = jnp.clip(gaps, 0, _MOST_NODES - 1)
        apart = jnp.where(gaps > 0, (high / low) ** ratio(1, gaps), _NODE_RATIO)

        def part(k: Array) -> Array:
            node = high / apart ** k.astype(scales.dtype)
            near = node / scales
            share = jnp.minimum((apart * near - 1), (apart - near)) / (apart - 1)
            return jnp.maximum(share, 0) * (gradient @ self._inverse(node))

        count = gaps.astype(jnp.int32) + 1
        if branches_are_dear():  # all nodes as one batch
            parts = jax.vmap(lambda k: jnp.where(k < count, part(k), 0))(jnp.arange(_MOST_NODES))
            return jnp.sum(parts, 0)
        none = jnp.zeros_like(gradient)
        return lax.fori_loop(jnp.int32(0), count, lambda k, move: move + part(k), none)
