"""The logistic loss over all m n entries, summed tile by tile, in memory that follows the ones.

A tile is some whole rows. Each entry is first taken as a 0, and then the listed ones are put right.
Each shard deals its rows to its tiles in turn, so that sorted rows still spread evenly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iadmmn_jax._util import _hardware

MISSING_WEIGHT, ZERO_WEIGHT = 0.0, -1.0  # a listed entry with a positive weight is a 1
PADDING, NO_FOLD = -2, -1  # row keys


class Tiles(NamedTuple):
    """The first axis of `places`, `weights`, `starts` and `row_keys` runs over the shards."""

    places: Any  # of the listed entries within their tile, tile after tile
    weights: Any
    starts: Any  # of each tile's entries, and the end of the last
    row_keys: Any  # (shards, tiles, height)
    column_keys: Any  # an entry whose two keys are equal is left out
    frame: Any  # empty, of shape (0, the most entries in a tile)


class Sums(NamedTuple):
    """The loss, its gradients, and the moments of its curvature."""

    loss: Array
    left: Array
    right: Array
    # For each row, the other side's factors and then a 1, summed with the curvature as weights.
    rows: Array
    columns: Array


class Tiling(NamedTuple):
    """How the rows of one shard are dealt to tiles."""

    rows: int
    columns: int
    tiles: int
    height: int

    @classmethod
    def of(cls, rows: int, columns: int) -> "Tiling":
        most = _hardware.sizes()
        tiles = -(-rows // max(min(most.tile_rows, most.tile_cells // columns), 1))
        return cls(rows, columns, tiles, -(-rows // tiles))

    def starts(self, rows: np.ndarray) -> np.ndarray:
        counts = np.bincount(rows % self.tiles, minlength=self.tiles)
        return np.r_[0, counts.cumsum()].astype(np.int32)

    def order(self, rows: np.ndarray) -> np.ndarray:
        tiles = (rows % self.tiles).astype(np.min_scalar_type(self.tiles))
        return np.argsort(tiles, kind="stable")

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (rows // self.tiles * self.columns + columns).astype(np.int32)

    def deal(self, keys: np.ndarray) -> np.ndarray:
        padded = np.pad(keys, (0, self.tiles * self.height - len(keys)), constant_values=PADDING)
        return padded.reshape(self.height, self.tiles).T.astype(np.int32)


def _listed_terms(logits: Array, weights: Array, c: Array) -> tuple[Array, Array, Array]:
    """The loss, slope and curvature of listed entries that are ones or missing."""
    wrong = jax.nn.sigmoid(-logits)
    weights = c * weights
    return weights * jax.nn.softplus(-logits), -weights * wrong, weights * wrong * (1 - wrong)


def _shard_sums(left: Array, right: Array, tiles: Tiles, c: Array) -> Sums:
    (count, height), (rank, n), most = tiles.row_keys.shape, right.shape, tiles.frame.shape[1]
    # A factor of ones makes the products also sum the slopes over each row and each column.
    right_and_ones = jnp.pad(right, ((0, 1), (0, 0)), constant_values=1)

    of_columns = right_and_ones.T

    def add_tile(sums: tuple[Array, Array], tile: Any) -> tuple[tuple[Array, Array], Any]:
        factors, keys, start, stop = tile
        places, weights = (lax.dynamic_slice_in_dim(v, start, most) for v in tiles[:2])
        listed = (jnp.arange(most) < stop - start) & (weights != ZERO_WEIGHT)
        logits = factors @ right
        counted = (keys != PADDING)[:, None] & (keys[:, None] != tiles.column_keys)
        slopes = jnp.where(counted, 1 / (1 + jnp.exp(-logits)), 0)
        # This is softplus, from the sigmoid that is already there.
        as_zeros = jnp.where(counted, jnp.maximum(logits, 0), 0)
        loss = jnp.sum(as_zeros - jnp.log(jnp.maximum(slopes, 1 - slopes)))

        own = logits.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        own_loss, own_slopes, own_curvature = _listed_terms(own, weights, c)
        loss += jnp.sum(jnp.where(listed, own_loss - jax.nn.softplus(own), 0))
        places = jnp.where(listed, places, height * n)
        slopes = slopes.ravel().at[places].set(own_slopes, mode="drop").reshape(height, n)

        # A zero's slope stands in for its curvature; a one's own curvature replaces its slope.
        change = jnp.where(listed, own_curvature - own_slopes, 0)[:, None]
        of_rows, (i, j) = jnp.pad(factors, ((0, 0), (0, 1)), constant_values=1), divmod(places, n)
        down = slopes @ right_and_ones.T
        rows = down.at[i].add(change * of_columns[j], mode="drop")
        across = sums[0] + of_rows.T @ slopes
        changes = sums[1].at[j].add(change * of_rows.at[i].get(mode="clip"))
        return (across, changes), (loss, down[:, :rank], rows)

    def undealt(parts: Array) -> Array:
        return parts.swapaxes(0, 1).reshape(count * height, -1)[: len(left)]

    dealt = jnp.pad(left, ((0, count * height - len(left)), (0, 0))).reshape(height, count, rank)
    inputs = dealt.swapaxes(0, 1), tiles.row_keys, tiles.starts[:-1], tiles.starts[1:]
    nothing = jnp.zeros_like(right_and_ones), jnp.zeros_like(of_columns)
    (across, changes), (losses, down, rows) = lax.scan(add_tile, nothing, inputs)
    return Sums(jnp.sum(losses), undealt(down), across[:rank], undealt(rows), across.T + changes)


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
