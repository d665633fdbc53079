"""The three representations of a fit's data: which one a task takes, its memory, and its arrays."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np

from iadmmn_jax._model.low_rank import _tiles
from iadmmn_jax._model.low_rank._tiles import Tiles, Tiling
from iadmmn_jax._util import _memory
from iadmmn_jax._util._trees import tmap
from iadmmn_jax.lmf._objective import Data, Ridges
from iadmmn_jax.lmf._weights import confidences, ridge_scales
from iadmmn_jax.problems._logistic_entries import sample_unlisted
from iadmmn_jax.problems._logistic_mf import settings
from iadmmn_jax.tables._table import MISSING

from ._placement import Placement
from ._task import Task

_MISSING_WEIGHT, _ZERO_WEIGHT = 0.0, -1.0  # as `WeightedOnes` reads them
_MOST_MISSING = 0.5  # of the entries; beyond, one number no longer stands for the loss's curvature


class Representation(enum.Enum):
    DENSE = enum.auto()
    TILED = enum.auto()  # every entry, but only the ones are kept
    LISTED = enum.auto()  # the listed entries and a sample of the zeros


def _not_zero(task: Task) -> int:
    (m, n), values = task.table.shape, task.table.values
    unlisted = m * n - len(values) if task.table.unlisted == MISSING else 0
    return int(np.count_nonzero(values)) + unlisted


def is_large(task: Task) -> bool:
    return _tiles.are_worth_it(task.table.shape, _not_zero(task))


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


def tiles_of(task: Task, placement: Placement, hidden: np.ndarray | None = None) -> Tiles:
    """The listed entries marked `hidden` count as zeros."""
    table, dtype = task.table.without_zeros(), jnp.result_type(float)
    weights = confidences(table, task.params["confidence"])
    weights = np.where(table.values == 1, weights, _MISSING_WEIGHT).astype(dtype, copy=False)
    if hidden is not None:
        weights[hidden] = _ZERO_WEIGHT
    entries = table.rows, table.columns, weights
    return _tiles.tiles_of(
        *entries, table.shape, task.fold_keys, placement.shards, placement.by_rows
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
