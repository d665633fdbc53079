"""A loss over all m n entries of a sparse table, summed tile by tile, in little memory.

A tile is a group of rows in a strip of columns. Each entry is first taken as a 0, and then the
listed ones are put right. Rows and columns are dealt in turn, so that sorted ones spread evenly.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._util import _hardware
from iadmmn_jax._util._trees import Blocks, dot, tmap

LARGE = 2**24  # entries; a dense solve would take 0.6 GiB
SPARSE = 0.1  # the share of listed entries, above which tiles save little
_SIZES_AN_OCTAVE, _LEAST_WINDOW = 4, 1024
PADDING, NO_FOLD = -2, -1  # keys
_FULL = 0.025  # of a tile; a listed entry costs as much as 40 entries of a dense product
_IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Tiles(NamedTuple):
    """The first axis of `places`, `values`, `starts` and `row_keys` runs over the shards."""

    places: Any  # of the listed entries within their tile, tile after tile and strip after strip
    values: Any
    starts: Any  # of each tile's entries, and the end of the last
    row_keys: Any  # (shards, groups, height)
    column_keys: Any  # (strips, width); an entry whose two keys are equal is left out
    frame: Any  # empty, of shape (0, the most entries in a tile)


class Terms(NamedTuple):
    """Of each entry."""

    loss: Array
    slope: Array
    curvature: Array | None  # None where the slope stands in for it


class EntryLoss(Protocol):
    """A pytree."""

    @property
    def exponential(self) -> bool:
        """Whether the loss of a 0 is about exp(h), and that of an exact fit is 0."""

    def differs(self, values: Array) -> Array:
        """From a 0."""

    def of_zeros(self, h: Array) -> Terms: ...

    def of_listed(self, h: Array, values: Array) -> Terms: ...


class TiledTable(Protocol):
    """The `args` of a problem whose G is `tiled_loss`, and whose h gives the two sides."""

    @property
    def tiles(self) -> Tiles: ...

    @property
    def entry_loss(self) -> EntryLoss: ...

    @property
    def axes(self) -> tuple[Any, ...]:
        """For each side, the `Axes` of the leaves of x that are in it."""

    def ridges_of(self, side: int, width: int) -> tuple[Array, Array]:
        """F's curvature in those, as a number for each row times one for each column."""


class Sums(NamedTuple):
    """The loss, its gradients, and the moments of its curvature."""

    loss: Array  # and then the sum of the slopes' sizes, unless the loss is exponential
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


def are_worth_it(shape: tuple[int, int], listed: int) -> bool:
    return shape[0] * shape[1] > max(LARGE, listed / SPARSE)


def _rounded_up(count: int) -> int:
    """To one of few sizes, so that the folds of a table share a compiled program."""
    step = max(2 ** count.bit_length() // _SIZES_AN_OCTAVE // 2, _LEAST_WINDOW)
    return (count // step + 1) * step


def _whole(shape: tuple[int, ...], rows: Callable[[int, int], np.ndarray]) -> Any:
    return rows(0, shape[0])


def tiles_of(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    shape: tuple[int, int],
    keys: Any = None,
    shards: int = 1,
    placed: Callable[..., Any] = _whole,
) -> Tiles:
    """Of entries that are sorted by row. `placed` builds an array from a function that gives a
    range of its shards, so that each process can build its own."""
    (m, n), height = shape, -(-shape[0] // shards)
    row_keys, column_keys = keys or (np.full(m, NO_FOLD), np.zeros(n))
    tiling, firsts = Tiling.of(height, n), height * np.arange(shards + 1)
    parts = list(
        map(slice, (ends := np.searchsorted(rows, firsts.astype(rows.dtype)))[:-1], ends[1:])
    )

    def entries(k: int) -> tuple[np.ndarray, np.ndarray]:
        return rows[parts[k]] - np.int32(firsts[k]), columns[parts[k]]

    starts = np.stack([tiling.starts(*entries(k)) for k in range(shards)])
    most = _rounded_up(int(np.diff(starts).max()))
    length = _rounded_up(int(starts.max()) + most)  # so that the last tile's window stays inside

    @functools.cache
    def shard(k: int) -> tuple[np.ndarray, ...]:
        order = np.argsort(tiling.tile_of(*entries(k)), kind="stable")
        own = tiling.groups.dealt(row_keys[firsts[k] : firsts[k + 1]].astype(np.int32), PADDING)
        listed = tiling.places(*entries(k)), values[parts[k]]
        return *(np.pad(v[order], (0, length - len(v))) for v in listed), starts[k], own

    def stacked(field: int, *shape: int) -> Any:
        return placed(
            (shards, *shape), lambda a, b: np.stack([shard(k)[field] for k in range(a, b)])
        )

    return Tiles(
        places=stacked(0, length),
        values=stacked(1, length),
        starts=stacked(2, tiling.tiles + 1),
        row_keys=stacked(3, *tiling.groups),
        column_keys=tiling.strips.dealt(column_keys.astype(np.int32), PADDING),
        frame=np.zeros((0, most), bool),
    )


@jax.checkpoint  # or a second derivative would keep every tile
def _tile_sums(left: Array, right: Array, keys: Any, entries: Any, loss: EntryLoss) -> Sums:
    """Both sides have a row for each row or column, and end in a 1, as do all the results.

    Those ones make the products also sum the slopes over each row and each column. Under an
    exponential loss, `rows` and `columns` hold only what the moments have beyond the gradients.
    """
    (places, values, listed), (down, across) = entries, keys
    counted = (down != PADDING)[:, None] & (across != PADDING) & (down[:, None] != across)
    h = left[:, :-1] @ right[:, :-1].T
    zeros = tmap(lambda part: jnp.where(counted, part, 0), loss.of_zeros(h))
    at_listed = h.ravel().at[places].get(**_IN_BOUNDS)
    own, taken_for = loss.of_listed(at_listed, values), loss.of_zeros(at_listed)
    total = jnp.sum(zeros.loss) + jnp.sum(jnp.where(listed, own.loss - taken_for.loss, 0))

    def put_right(tile: Any, listed_values: Any) -> Array:
        changed = jnp.where(listed, places, h.size)
        return tile.ravel().at[changed].set(listed_values, mode="drop").reshape(h.shape)

    slopes = put_right(zeros.slope, own.slope)
    gradients = slopes @ right, slopes.T @ left
    if loss.exponential:
        assert own.curvature is not None
        change = jnp.where(listed, own.curvature - own.slope, 0)
        return Sums(total[None], *gradients, *_products(places, change, left, right))
    curvatures = put_right(zeros.curvature, own.curvature)
    totals = [total, jnp.sum(jnp.abs(slopes))]
    return Sums(jnp.stack(totals), *gradients, curvatures @ right, curvatures.T @ left)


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


def _shard_sums(left: Array, right: Array, tiles: Tiles, loss: EntryLoss) -> Sums:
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
            places, values = (lax.dynamic_slice_in_dim(v, start, most) for v in tiles[:2])
            listed = (jnp.arange(most) < stop - start) & loss.differs(values)
            sums = _tile_sums(
                of_rows, of_columns, (keys, column_keys), (places, values, listed), loss
            )
            return ot.add(across, (sums.right, sums.columns)), (sums.loss, (sums.left, sums.rows))

        nothing = (jnp.zeros_like(of_columns),) * 2
        across, (losses, more) = lax.scan(add_tile, nothing, (left, tiles.row_keys, *ends))
        return ot.add(down, more), (losses, across)

    ends = (v.reshape(strips.hands, -1) for v in (tiles.starts[:-1], tiles.starts[1:]))
    nothing = (jnp.zeros_like(left),) * 2
    down, (losses, across) = lax.scan(add_strip, nothing, (right, tiles.column_keys, *ends))
    left, rows = (groups.gathered(part, m) for part in down)
    right, columns = (strips.gathered(part, n) for part in across)
    if loss.exponential:
        rows, columns = left + rows, right + columns
    return Sums(jnp.sum(losses, (0, 1)), left[:, :-1], right[:, :-1].T, rows, columns)


def tiled_sums(sides: Blocks, table: TiledTable) -> Sums:
    """One pass over the product of the two sides. Each shard works on its own rows."""
    (left, right), tiles, loss = sides, table.tiles, table.entry_loss
    if (shards := len(tiles.starts)) == 1:
        own = Tiles._make([*(part[0] for part in tiles[:4]), *tiles[4:]])
        return _shard_sums(left, right, own, loss)
    each = jax.vmap(_shard_sums, (0, None, Tiles(0, 0, 0, 0, None, None), None))
    total, down, across, rows, columns = each(
        left.reshape(shards, -1, len(right)), right, tiles, loss
    )
    rows = rows.reshape(len(left), -1)
    return Sums(total.sum(0), down.reshape(left.shape), across.sum(0), rows, columns.sum(0))


def tiled_loss(sides: Blocks, table: TiledTable) -> Array:
    """Differentiable in the two sides only."""
    return _tiled_loss(sides, table)


@jax.custom_jvp
def _tiled_loss(sides: Blocks, table: TiledTable) -> Array:
    return tiled_sums(sides, table).loss[0]


@_tiled_loss.defjvp
def _tiled_loss_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    sums = tiled_sums(*primals)
    return sums.loss[0], dot((sums.left, sums.right), tuple(tangents[0]))
