"""The three representations of a fit's data: which one a task takes, its memory, and its arrays."""

import enum
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from iadmmn_jax._util._trees import tmap
from iadmmn_jax.lmf._objective import Data, Ridges
from iadmmn_jax.lmf._weights import confidences, ridge_scales
from iadmmn_jax.lmf.tiles._sums import MISSING_WEIGHT, NO_FOLD, PADDING, ZERO_WEIGHT, Tiles, Tiling
from iadmmn_jax.problems._logistic_entries import sample_unlisted
from iadmmn_jax.problems._logistic_mf import settings
from iadmmn_jax.tables._table import MISSING

from . import _memory
from ._placement import Placement
from ._task import Task

LARGE = 2**24  # entries; the dense one would take 0.6 GiB
_SPARSE = 0.1  # the share of ones and missing entries, above which tiles save little
_MOST_MISSING = 0.5  # of the entries; beyond, one number no longer stands for the loss's curvature
_SIZES_AN_OCTAVE, _LEAST_WINDOW = 4, 1024


class Representation(enum.Enum):
    DENSE = enum.auto()
    TILED = enum.auto()  # every entry, but only the ones are kept
    LISTED = enum.auto()  # the listed entries and a sample of the zeros


def _not_zero(task: Task) -> int:
    (m, n), values = task.table.shape, task.table.values
    unlisted = m * n - len(values) if task.table.unlisted == MISSING else 0
    return int(np.count_nonzero(values)) + unlisted


def is_large(task: Task) -> bool:
    cells = task.table.shape[0] * task.table.shape[1]
    return cells > LARGE and _not_zero(task) < _SPARSE * cells


def representation_of(task: Task, placement: Placement) -> Representation:
    if task.params["negatives"] is not None:
        return Representation.LISTED
    if is_large(task) or task.fold_keys is not None:
        return Representation.TILED
    dense, tiled = (
        bytes_needed(task, representation, placement)
        for representation in (Representation.DENSE, Representation.TILED)
    )
    # Processes have different amounts free, and must agree on the representation.
    crowded = not placement.networked and tiled <= _memory.available() < dense
    return Representation.TILED if crowded else Representation.DENSE


def _sampled(task: Task) -> int:
    table = task.table
    wanted = round(task.params["negatives"] * np.count_nonzero(table.values == 1))
    return 0 if table.unlisted == MISSING else min(wanted, table.shape[0] * table.shape[1])


def bytes_needed(task: Task, representation: Representation, placement: Placement) -> int:
    (m, n), shards = task.table.shape, placement.shards
    sizes, rows = (task.width, jnp.result_type(float).itemsize), -(-m // shards)
    if representation is Representation.DENSE:
        return _memory.dense_bytes(rows, n, *sizes, task.is_even and is_mostly_observed(task))
    if representation is Representation.TILED:
        cells = Tiling.of(rows, n).cells
        return _memory.tiled_bytes(_not_zero(task) // shards, cells, rows, n, *sizes)
    return _memory.listed_bytes(len(task.table.values) + _sampled(task), shards, m, n, *sizes)


def require_memory(task: Task, representation: Representation, placement: Placement) -> int:
    (m, n), needed = task.table.shape, bytes_needed(task, representation, placement)
    remedy = "sample fewer negatives, " * (representation is Representation.LISTED)
    remedy += "lower the rank, or distribute it over more machines"
    job = f"a fit of {m:,} by {n:,} at rank {task.params['rank']}"
    _memory.require(needed, _memory.available(), job, remedy)
    return needed


def ridges_of(task: Task, placement: Placement) -> Ridges:
    params, dtype = task.params, jnp.result_type(float)
    counts = map(np.bincount, task.table.positives, (None, None), task.table.shape)
    rows, columns = (
        ridge_scales(ones, ones.mean(), params["count_power"]).astype(dtype) for ones in counts
    )
    return Ridges(placement.split(rows, 1), columns, bias_ridges(params))


def bias_ridges(params: dict[str, Any]) -> Any:
    own = params["reg"] if params["bias_reg"] is None else params["bias_reg"]
    return settings(1, own)[1:] if params["biases"] else None


def _rounded_up(count: int) -> int:
    """To one of few sizes, so that the folds of a table share a compiled program."""
    step = max(2 ** count.bit_length() // _SIZES_AN_OCTAVE // 2, _LEAST_WINDOW)
    return (count // step + 1) * step


def tiles_of(task: Task, placement: Placement, hidden: np.ndarray | None = None) -> Tiles:
    """Each process builds its own shards. The listed entries marked `hidden` count as zeros."""
    table, shards, dtype = task.table.without_zeros(), placement.shards, jnp.result_type(float)
    (m, n), weights = table.shape, confidences(table, task.params["confidence"])
    weights = np.where(table.values == 1, weights, MISSING_WEIGHT).astype(dtype, copy=False)
    if hidden is not None:
        weights[hidden] = ZERO_WEIGHT
    row_keys, column_keys = task.fold_keys or (np.full(m, NO_FOLD), np.zeros(n))
    height = placement.padded(m) // shards
    tiling, firsts = Tiling.of(height, n), height * np.arange(shards + 1)
    parts = list(map(slice, (ends := np.searchsorted(table.rows, firsts))[:-1], ends[1:]))

    def entries(k: int) -> tuple[np.ndarray, np.ndarray]:
        return table.rows[parts[k]] - np.int32(firsts[k]), table.columns[parts[k]]

    starts = np.stack([tiling.starts(*entries(k)) for k in range(shards)])
    most = _rounded_up(int(np.diff(starts).max()))
    length = _rounded_up(int(starts.max()) + most)  # so that the last tile's window stays inside

    @functools.cache
    def shard(k: int) -> tuple[np.ndarray, ...]:
        order = np.argsort(tiling.tile_of(*entries(k)), kind="stable")
        keys = tiling.groups.dealt(row_keys[firsts[k] : firsts[k + 1]].astype(np.int32), PADDING)
        listed = tiling.places(*entries(k)), weights[parts[k]]
        return *(np.pad(v[order], (0, length - len(v))) for v in listed), starts[k], keys

    def stacked(field: int, *shape: int) -> Any:
        return placement.by_rows(
            (shards, *shape), lambda a, b: np.stack([shard(k)[field] for k in range(a, b)])
        )

    return Tiles(
        places=stacked(0, length),
        weights=stacked(1, length),
        starts=stacked(2, tiling.tiles + 1),
        row_keys=stacked(3, *tiling.groups),
        column_keys=tiling.strips.dealt(column_keys.astype(np.int32), PADDING),
        frame=np.zeros((0, most), bool),
    )


def _entry_weights(task: Task) -> np.ndarray:
    """For each listed entry: its confidence if it is a 1, and else 1."""
    return np.where(task.table.values == 1, confidences(task.table, task.params["confidence"]), 1)


def _listed(task: Task, placement: Placement, c: Any) -> tuple[Any, Any, Any]:
    """The labels, the weights of the ones, and the entries."""
    table, confidence = task.table, task.params["confidence"]
    count = _sampled(task)
    more = sample_unlisted(table.rows, table.columns, table.shape, count, task.params["seed"])
    entries = tuple(
        placement.split(np.concatenate(pair).astype(np.int32))
        for pair in zip((table.rows, table.columns), more, strict=True)
    )
    if confidence is not None:
        weights = _entry_weights(task)
        c = placement.split(c * np.pad(weights, (0, len(more[0])), constant_values=1), 1)
    return placement.split(np.pad(table.values, (0, len(more[0])), "constant"), MISSING), c, entries


def _dense_c(task: Task, placement: Placement, c: Any) -> Any:
    """The weight of a 1: one number, or with a confidence one for each entry."""
    if task.params["confidence"] is None:
        return c
    table, weights = task.table, c * _entry_weights(task)

    def rows(start: int, stop: int) -> np.ndarray:
        block = np.full((stop - start, table.shape[1]), c, jnp.result_type(float))
        part = slice(*np.searchsorted(table.rows, [start, stop]))
        block[table.rows[part] - start, table.columns[part]] = weights[part]
        return block

    return placement.by_rows(table.shape, rows)


def is_mostly_observed(task: Task) -> bool:
    table, cells = task.table, task.table.shape[0] * task.table.shape[1]
    missing = _not_zero(task) - np.count_nonzero(table.values == 1)
    return bool(missing <= _MOST_MISSING * cells)


def data_of(
    task: Task, representation: Representation, placement: Placement, tiles: Tiles | None = None
) -> Data:
    (c, *reg), (row_graph, column_graph) = (
        settings(task.params["c"], task.params["reg"]),
        task.graphs(),
    )
    entries, even = None, task.is_even and representation is not Representation.TILED
    if representation is Representation.DENSE:
        labels, c = (
            placement.by_rows(task.table.shape, task.table.dense),
            _dense_c(task, placement, c),
        )
    elif representation is Representation.TILED:
        labels = tiles or tiles_of(task, placement)
    else:
        labels, c, entries = _listed(task, placement, c)
    graphs = tmap(placement.split, row_graph), column_graph
    ridges = None if even else ridges_of(task, placement)
    return Data(labels, c, reg[0], reg[1], *graphs, entries, ridges=ridges)
