"""A symmetric matrix in a `Layout`. Vectors come and go in the caller's own order."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iadmmn_jax._util._trees import stored

from ._layout import Layout


def take(values: Array, indices: np.ndarray) -> Array:
    """Along the last axis, with indices that need no check."""
    numbers = lax.GatherDimensionNumbers(
        offset_dims=tuple(range(values.ndim - 1)),
        collapsed_slice_dims=(values.ndim - 1,),
        start_index_map=(values.ndim - 1,),
    )
    if not indices.size:
        return jnp.zeros((*values.shape[:-1], *indices.shape), values.dtype)
    places = np.asarray(indices, np.int32)[..., None]
    return lax.gather(values, places, numbers, (*values.shape[:-1], 1), mode="promise_in_bounds")


def in_blocks(right: Array, count: int, order: int) -> Array:
    return jnp.pad(right, ((0, count * order - len(right)), (0, 0))).reshape(count, order, -1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Matrix:
    layout: Layout = dataclasses.field(metadata={"static": True})
    band: Array  # for each colour and row, the entry in the column of `layout.partners`
    border: Array  # the border's whole rows, with their columns in the layout's order

    @classmethod
    def from_products(
        cls, layout: Layout, product: Callable[[Array], Array], dtype: Any
    ) -> "Matrix":
        """An entry that is not finite, as the curvature of a norm is at 0, counts as 0."""
        order, banded, _ = layout.ordering
        colours = len(layout.partners)
        groups = np.r_[layout.colours, colours + np.arange(layout.ordering.border)]
        # Unless they are stored, XLA would multiply out these constants while it compiles, slowly.
        groups = stored(groups[layout.position].astype(np.int32))
        seeds = groups == jnp.arange(colours + layout.ordering.border)[:, None]
        images = take(jax.vmap(product)(seeds.astype(dtype)), order)
        images = jnp.where(jnp.isfinite(images), images, 0)
        return cls(
            layout, jnp.where(layout.partners >= 0, images[:colours, :banded], 0), images[colours:]
        )

    def __abs__(self) -> "Matrix":
        return Matrix(self.layout, jnp.abs(self.band), jnp.abs(self.border))

    def ordered(self, vectors: Array) -> Array:
        return take(vectors, self.layout.ordering.order)

    def unordered(self, vectors: Array) -> Array:
        return take(vectors, self.layout.position)

    def _at_partners(self, ordered: Array) -> Array:
        return take(ordered, np.maximum(self.layout.partners, 0))

    def times_ordered(self, vectors: Array) -> Array:
        banded = self.layout.ordering.banded
        in_band = jnp.sum(self.band * self._at_partners(vectors), -2)
        if not self.layout.ordering.border:
            return in_band
        in_band += vectors[..., banded:] @ self.border[:, :banded]
        return jnp.concatenate([in_band, vectors @ self.border.T], -1)

    def times(self, vectors: Array) -> Array:
        """Of each vector along the last axis."""
        return self.unordered(self.times_ordered(self.ordered(vectors)))

    def _on_diagonal(self) -> tuple[np.ndarray, Array]:
        (_, banded, _), (rows, columns) = self.layout.ordering, self.border.shape
        in_border = jnp.arange(columns) == banded + jnp.arange(rows)[:, None]
        return self.layout.partners == np.arange(banded), in_border

    def diagonal(self) -> Array:
        in_band, in_border = self._on_diagonal()
        parts = jnp.sum(self.band, 0, where=in_band), jnp.sum(self.border, 1, where=in_border)
        return self.unordered(jnp.concatenate(parts))

    def plus_diagonal(self, diagonal: Array) -> "Matrix":
        (in_band, in_border), diagonal = self._on_diagonal(), self.ordered(diagonal)
        band = self.band + jnp.where(in_band, diagonal[: self.layout.ordering.banded], 0)
        return Matrix(self.layout, band, self.border + jnp.where(in_border, diagonal, 0))

    def scaled(self, scales: Array) -> "Matrix":
        """On both sides."""
        scales, banded = self.ordered(scales), self.layout.ordering.banded
        band = self.band * self._at_partners(scales) * scales[:banded]
        return Matrix(self.layout, band, self.border * scales * scales[banded:, None])

    def block_rows(self, count: int, order: int, width: int, before: int) -> Array:
        """`count` blocks of `order` rows, from so many columns `before` each block's diagonal."""
        first_columns = np.arange(count * order) // order * order - before
        return self.band_rows(count * order, width, first_columns).reshape(count, order, -1)

    def band_rows(self, rows: int, width: int, first_column: np.ndarray) -> Array:
        """`width` entries of each row from its `first_column` on, then rows of the identity."""
        partners, numbers = self.layout.partners, np.arange(rows)
        banded = partners.shape[1]
        columns = partners - first_column[:banded]
        inside = (partners >= 0) & (columns >= 0) & (columns < width)
        (kept,) = np.nonzero(inside.ravel())
        places = np.r_[
            (numbers[:banded] * width + columns).ravel()[kept],
            (numbers * (width + 1) - first_column)[banded:],
        ]
        values = jnp.append(take(self.band.ravel(), kept), jnp.ones(rows - banded, self.band.dtype))
        numbers_of = lax.ScatterDimensionNumbers((), (0,), (0,))
        flat = lax.scatter(
            jnp.zeros(rows * width, values.dtype),
            places.astype(np.int32)[:, None],
            values,
            numbers_of,
            unique_indices=True,
            mode="promise_in_bounds",
        )
        return flat.reshape(rows, width)
