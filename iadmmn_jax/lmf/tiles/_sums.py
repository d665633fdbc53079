"""The logistic loss over all m n entries, summed tile by tile, in memory that follows the ones.

A tile is a group of rows in a strip of columns. Each entry is first taken as a 0, and then the
listed ones are put right. Rows and columns are dealt in turn, so that sorted ones spread evenly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._util import _hardware
from iadmmn_jax._util._trees import Blocks

MISSING_WEIGHT, ZERO_WEIGHT = 0.0, -1.0  # a listed entry with a positive weight is a 1
PADDING, NO_FOLD = -2, -1  # keys
_FULL = 0.025  # of a tile; a listed entry costs as much as 40 entries of a dense product
_IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Tiles(NamedTuple):
    """The first axis of `places`, `weights`, `starts` and `row_keys` runs over the shards."""

    places: Any  # of the listed entries within their tile, tile after tile and strip after strip
    weights: Any
    starts: Any  # of each tile's entries, and the end of the last
    row_keys: Any  # (shards, groups, height)
    column_keys: Any  # (strips, width); an entry whose two keys are equal is left out
    frame: Any  # empty, of shape (0, the most entries in a tile)


class Sums(NamedTuple):
    """The loss, its gradients, and the moments of its curvature."""

    loss: Array
    left: Array
    right: Array
    # For each row, the other side's factors and then a 1, summed with the curvature as weights.
    rows: Array
    columns: Array


class Dealing(NamedTuple):
    """Rows to groups, or columns to strips."""

    hands: int
    size: int  # of each, with its padding

    @classmethod
    def of(cls, count: int, most: int) -> "Dealing":
        hands = -(-count // max(most, 1))
        return cls(hands, -(-count // hands))

    def dealt(self, values: Any, filler: int = 0) -> Any:
        """The first axis becomes two, of `hands` and of `size`."""
        widths = [(0, self.hands * self.size - len(values))] + [(0, 0)] * (values.ndim - 1)
        xp: Any = np if isinstance(values, np.ndarray) else jnp
        padded = xp.pad(values, widths, constant_values=filler)
        return padded.reshape(self.size, self.hands, *values.shape[1:]).swapaxes(0, 1)

    def gathered(self, dealt: Array, count: int) -> Array:
        return dealt.swapaxes(0, 1).reshape(self.hands * self.size, -1)[:count]


class Tiling(NamedTuple):
    """Of the entries of one shard."""

    groups: Dealing
    strips: Dealing

    @classmethod
    def of(cls, rows: int, columns: int) -> "Tiling":
        most = _hardware.sizes()
        strips = Dealing.of(columns, most.tile_columns)
        return cls(Dealing.of(rows, min(most.tile_rows, most.tile_cells // strips.size)), strips)

    @property
    def tiles(self) -> int:
        return self.groups.hands * self.strips.hands

    @property
    def cells(self) -> int:
        return self.groups.size * self.strips.size

    def tile_of(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        numbers = columns % self.strips.hands * self.groups.hands + rows % self.groups.hands
        return numbers.astype(np.min_scalar_type(self.tiles))  # which NumPy sorts fastest

    def starts(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        counts = np.bincount(self.tile_of(rows, columns), minlength=self.tiles)
        return np.r_[0, counts.cumsum()].astype(np.int32)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        places = rows // self.groups.hands * self.strips.size + columns // self.strips.hands
        return places.astype(np.int32)


def _listed_terms(logits: Array, weights: Array, c: Array) -> tuple[Array, Array, Array]:
    """The loss, slope and curvature of listed entries that are ones or missing."""
    wrong = jax.nn.sigmoid(-logits)
    weights = c * weights
    return weights * jax.nn.softplus(-logits), -weights * wrong, weights * wrong * (1 - wrong)


def _tile_sums(left: Array, right: Array, counted: Array, entries: Any, c: Array) -> Sums:
    """Both sides have a row for each row or column, and end in a 1, as do all the results.

    Those ones make the products also sum the slopes over each row and each column. `rows` and
    `columns` hold only what the moments have beyond the gradients.
    """
    (places, weights, listed), (height, width) = entries, counted.shape
    logits = left[:, :-1] @ right[:, :-1].T
    slopes = jnp.where(counted, 1 / (1 + jnp.exp(-logits)), 0)
    # This is softplus, from the sigmoid that is already there.
    as_zeros = jnp.where(counted, jnp.maximum(logits, 0), 0)
    loss = jnp.sum(as_zeros - jnp.log(jnp.maximum(slopes, 1 - slopes)))

    own = logits.ravel().at[places].get(**_IN_BOUNDS)
    own_loss, own_slopes, own_curvature = _listed_terms(own, weights, c)
    loss += jnp.sum(jnp.where(listed, own_loss - jax.nn.softplus(own), 0))
    changed = jnp.where(listed, places, height * width)
    slopes = slopes.ravel().at[changed].set(own_slopes, mode="drop").reshape(height, width)

    # A zero's slope stands in for its curvature; a one's own curvature replaces its slope.
    change = jnp.where(listed, own_curvature - own_slopes, 0)
    return Sums(loss, slopes @ right, slopes.T @ left, *_products(places, change, left, right))


def _products(places: Array, values: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """A tile that has these entries times `right`, and its transpose times `left`."""
    cells = len(left) * len(right)
    if len(places) > _FULL * cells:
        tile = jnp.zeros(cells, values.dtype).at[places].add(values, **_IN_BOUNDS)
        tile = tile.reshape(len(left), len(right))
        return tile @ right, tile.T @ left
    (i, j), values = divmod(places, len(right)), values[:, None]
    return (
        jnp.zeros_like(left).at[i].add(values * right.at[j].get(**_IN_BOUNDS), **_IN_BOUNDS),
        jnp.zeros_like(right).at[j].add(values * left.at[i].get(**_IN_BOUNDS), **_IN_BOUNDS),
    )


def _shard_sums(left: Array, right: Array, tiles: Tiles, c: Array) -> Sums:
    groups, strips = Dealing(*tiles.row_keys.shape), Dealing(*tiles.column_keys.shape)
    (m, n), most = (len(left), right.shape[1]), tiles.frame.shape[1]
    left, right = (
        dealing.dealt(jnp.pad(side, ((0, 0), (0, 1)), constant_values=1))
        for dealing, side in ((groups, left), (strips, right.T))
    )

    def add_strip(down: Blocks, strip: Any) -> tuple[Blocks, Any]:
        of_columns, column_keys, *ends = strip

        def add_tile(across: Blocks, group: Any) -> tuple[Blocks, Any]:
            of_rows, keys, start, stop = group
            places, weights = (lax.dynamic_slice_in_dim(v, start, most) for v in tiles[:2])
            listed = (jnp.arange(most) < stop - start) & (weights != ZERO_WEIGHT)
            counted = (keys != PADDING)[:, None] & (column_keys != PADDING)
            counted &= keys[:, None] != column_keys
            sums = _tile_sums(of_rows, of_columns, counted, (places, weights, listed), c)
            return ot.add(across, (sums.right, sums.columns)), (sums.loss, (sums.left, sums.rows))

        nothing = (jnp.zeros_like(of_columns),) * 2
        across, (losses, more) = lax.scan(add_tile, nothing, (left, tiles.row_keys, *ends))
        return ot.add(down, more), (losses, across)

    ends = (v.reshape(strips.hands, -1) for v in (tiles.starts[:-1], tiles.starts[1:]))
    nothing = (jnp.zeros_like(left),) * 2
    down, (losses, across) = lax.scan(add_strip, nothing, (right, tiles.column_keys, *ends))
    left, rows = (groups.gathered(part, m) for part in down)
    right, columns = (strips.gathered(part, n) for part in across)
    return Sums(jnp.sum(losses), left[:, :-1], right[:, :-1].T, left + rows, right + columns)


def tiled_sums(left: Array, right: Array, tiles: Tiles, c: Array) -> Sums:
    """One pass over the logits `left @ right`. Each shard works on its own rows."""
    shards = len(tiles.starts)
    if shards == 1:
        own = Tiles._make([*(part[0] for part in tiles[:4]), *tiles[4:]])
        return _shard_sums(left, right, own, c)
    each = jax.vmap(_shard_sums, (0, None, Tiles(0, 0, 0, 0, None, None), None))
    loss, down, across, rows, columns = each(left.reshape(shards, -1, len(right)), right, tiles, c)
    rows = rows.reshape(len(left), -1)
    return Sums(loss.sum(), down.reshape(left.shape), across.sum(0), rows, columns.sum(0))


@jax.custom_jvp
def tiled_loss(left: Array, right: Array, tiles: Tiles, c: Array) -> Array:
    """Differentiable in the two factors only."""
    return tiled_sums(left, right, tiles, c).loss


@tiled_loss.defjvp
def _tiled_loss_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    sums = tiled_sums(*primals)
    return sums.loss, jnp.vdot(sums.left, tangents[0]) + jnp.vdot(sums.right, tangents[1])
