"""The folds of a cross-validation. Each is a task without it, and a function that scores on it."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from iadmmn_jax.lmf._predictor import Predictor, in_parts
from iadmmn_jax.lmf.fitting._task import Task
from iadmmn_jax.tables._table import MISSING

from . import _metrics

Fold = tuple[Task, Callable[[Predictor], tuple[float, float, float]]]
Block = tuple[
    np.ndarray, np.ndarray, Any
]  # rows, columns, and labels that are MISSING outside the fold


def by_entries(
    task: Task, over: str, count: int, k: int, rng: np.random.Generator
) -> Iterator[Fold]:
    """Each observed pair, row or column draws its fold."""
    labels = task.table.dense()
    observed, (rows, columns) = labels != MISSING, map(np.arange, labels.shape)
    units = {"pairs": observed, "rows": observed.any(1)[:, None], "columns": observed.any(0)}[over]
    if count > units.sum():
        raise ValueError(f"folds is {count}, but there are only {units.sum()} observed {over}")
    numbers = np.full(units.shape, -1, np.int32)
    numbers[units] = rng.permutation(units.sum()) % count
    for fold in range(count):
        held = observed & (numbers == fold)
        blocks = [(rows, columns, np.where(held, labels, np.int8(MISSING)))]
        yield (
            task._replace(table=task.table.hiding(held)),
            functools.partial(_score, blocks, over, k),
        )


def by_groups(
    task: Task, over: str, count: int, k: int, rng: np.random.Generator
) -> Iterator[Fold]:
    """For a table that is too large for a mask. Each row and each column draws a group.

    An entry's fold is the sum of the two, modulo the number of folds. So a fold is a few whole
    blocks, with an equal share of every row and of every column.
    """
    table, (m, n) = task.table.without_zeros(), task.table.shape
    if count > (units := {"pairs": max(m, n), "rows": m, "columns": n}[over]):
        raise ValueError(f"folds is {count}, but this table allows only {units} over {over}")
    down = rng.permutation(m) % count * (over != "columns")
    across = rng.permutation(n) % count * (over != "rows")
    codes = sparse.csr_array((table.values, (table.rows, table.columns)), shape=table.shape)
    for fold in range(count):
        keys = (fold - down) % count, across
        training = table.kept(keys[0][table.rows] != keys[1][table.columns])
        places = ([np.flatnonzero(side == key) for side in keys] for key in np.intersect1d(*keys))
        blocks = [(rows, columns, codes[rows][:, columns]) for rows, columns in places]
        yield (
            task._replace(table=training, fold_keys=keys),
            functools.partial(_score, blocks, over, k),
        )


def _lists(
    blocks: list[Block], over: str, predictor: Predictor
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The labels and the logits, for a few of the lists that are ranked at a time."""
    for rows, columns, labels in blocks:
        labels = labels.T if over == "columns" else labels
        for part in in_parts(*labels.shape):
            at = (rows, columns[part]) if over == "columns" else (rows[part], columns)
            own, logits = labels[part], predictor.logits(*at)
            yield (
                own.toarray() if sparse.issparse(own) else own,
                logits.T if over == "columns" else logits,
            )


def _score(
    blocks: list[Block], over: str, k: int, predictor: Predictor
) -> tuple[float, float, float]:
    """Average precision, AUC and NDCG. The zeros are only counted, against the ones' scores."""
    of_ones, gains = [], []
    for labels, logits in _lists(blocks, over, predictor):
        of_ones.append(logits[labels == 1])
        ranked = (labels == 1).any(1)
        candidates = np.where(labels[ranked] == MISSING, -np.inf, logits[ranked])
        gains += _metrics.gains(candidates, np.nonzero(labels[ranked] == 1), k).tolist()
    of_zeros = (logits[labels == 0] for labels, logits in _lists(blocks, over, predictor))
    precision, auc = _metrics.precision_and_auc(np.concatenate(of_ones), of_zeros)
    return precision, auc, float(np.mean(gains or np.nan))
