"""J' W J in one factor, where W is a product of weights: a Gram matrix that its rows share."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._linalg import along

from ._jacobian import Reach


class GramTerm(NamedTuple):
    """What one path from the factor to h adds to that matrix."""

    gram: Array
    scales: tuple[Array | None, ...]  # for each axis of rows: a vector, a matrix, or None for I
    weighted_table: Array

    @classmethod
    def of(cls, reach: Reach, weights: Any = None) -> "GramTerm":
        """`weights` has, for each array of h, a vector for each axis."""
        links, table = reach.path.links, reach.table
        own = None if weights is None else weights[reach.output]

        def scale(link: Any) -> Array | None:
            vector = None if own is None else own.vectors[link.axis].ravel()
            if link.mixer is None:
                return vector
            return (link.mixer.T if vector is None else link.mixer.T * vector) @ link.mixer

        weighted = table
        if own is not None:
            others = own.product(without=tuple(link.axis for link in links))
            weighted = (reach.path.jacobian * others).reshape(table.shape)
        return cls(weighted @ table.T, tuple(map(scale, links)), weighted)

    def diagonal(self) -> Array:
        """Of the whole matrix, in a shape that broadcasts to the factor."""
        vectors = [s if s is None or s.ndim == 1 else jnp.diagonal(s) for s in self.scales]
        return outer(vectors, len(vectors) + 1) * jnp.diagonal(self.gram)

    def scaled(self, rows: Array) -> Array:
        for axis, scale in enumerate(self.scales):
            if scale is not None:
                is_matrix = scale.ndim == 2
                rows = (
                    along(scale, rows, axis)
                    if is_matrix
                    else _placed(scale, axis, rows.ndim) * rows
                )
        return rows


def _placed(vector: Array, axis: int, ndim: int) -> Array:
    return vector.reshape([-1 if a == axis else 1 for a in range(ndim)])


def outer(vectors: list[Array | None], ndim: int) -> Any:
    return math.prod(_placed(v, axis, ndim) for axis, v in enumerate(vectors) if v is not None)
