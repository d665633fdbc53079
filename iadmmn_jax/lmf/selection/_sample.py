"""A part of a large table for the search to run on, and what its choice means for the whole.

Rows drawn by lot would leave a sparse table's columns with a 1 or two each, which is another kind
of problem. So the sample is a neighbourhood: rows that share many of their columns.
"""

import dataclasses

import numpy as np

from iadmmn_jax.lmf.fitting._task import Task
from iadmmn_jax.tables._table import Interactions

from ._holdout import marked

_WHOLE, _CELLS = 2**25, 2**24  # entries: the most that are searched whole, and those of a sample
_LEAST_SIDE = 1000  # a short side is not cut below this
_SEEDS, _WALKS, _RESTART = 5, 12, 0.1  # of the personalised PageRank


def _nearness(table: Interactions, seed: int) -> np.ndarray:
    """How often a random walk from a few rows visits each row, for each of its ones."""
    Y = marked(table, table.values == 1).astype(float)
    of_rows, of_columns = Y.sum(1), Y.sum(0)
    home = np.zeros(len(of_rows))
    home[np.random.default_rng(seed).permutation(np.flatnonzero(of_rows))[:_SEEDS]] = 1
    visits, of_rows, of_columns = home, np.maximum(of_rows, 1), np.maximum(of_columns, 1)
    for _ in range(_WALKS):
        visits = _RESTART * home + (1 - _RESTART) * (Y @ (Y.T @ (visits / of_rows) / of_columns))
    # Where the walk never comes, as beyond a small component, the fullest rows go first.
    return np.where(visits > 0, visits / of_rows, -1 / of_rows)


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.argsort(-values, kind="stable")[:count])


def _shape(m: int, n: int) -> tuple[int, int]:
    short = min(m, n, max(int(min(m, n) * (_CELLS / m / n) ** 0.5), _LEAST_SIDE))
    return (short, _CELLS // short) if m < n else (_CELLS // short, short)


def _part(table: Interactions, rows: np.ndarray, columns: np.ndarray) -> Interactions:
    part = table.kept(np.isin(table.rows, rows) & np.isin(table.columns, columns))
    return dataclasses.replace(
        part,
        shape=(len(rows), len(columns)),
        rows=np.searchsorted(rows, part.rows).astype(np.int32),
        columns=np.searchsorted(columns, part.columns).astype(np.int32),
        row_labels=None,
        column_labels=None,
    )


def sample_of(task: Task) -> Task:
    """The task itself, unless it is large. Its table lists no zeros."""
    table, (m, n) = task.table, task.table.shape
    if m * n <= _WHOLE:
        return task
    (height, width), ones = _shape(m, n), table.positives
    rows = _largest(_nearness(table, task.params["seed"]), height)
    columns = _largest(np.bincount(ones[1][np.isin(ones[0], rows)], minlength=n), width)
    down, across = (
        None if similarity is None else similarity[np.ix_(kept, kept)]
        for similarity, kept in ((task.row_similarity, rows), (task.column_similarity, columns))
    )
    keys = task.fold_keys and (task.fold_keys[0][rows], task.fold_keys[1][columns])
    return Task(_part(table, rows, columns), down, across, task.params, keys)


def noise(table: Interactions) -> float:
    """The spectral norm of a random table with as many ones, which the ridge must hold off."""
    return sum((len(table.positives[0]) / side) ** 0.5 for side in table.shape)
