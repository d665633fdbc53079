"""Folds of a table that is too large for a mask.

Each row and each column draws a group, and an entry's fold is the sum of the two, modulo the number
of folds. So a fold is a few whole blocks, with an equal share of every row and of every column.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from iadmmn_jax.lmf._predictor import Predictor
from iadmmn_jax.lmf.fitting._task import Task
from iadmmn_jax.lmf.selection import _metrics
from iadmmn_jax.tables._table import MISSING

_SCORES_AT_ONCE = 2**22
Keys = tuple[np.ndarray, np.ndarray]


def folds(
    task: Task, over: str, count: int, k: int, rng: np.random.Generator
) -> Iterator[tuple[Task, Any]]:
    """For each fold, the task without it, and the function that scores a predictor on it."""
    table, (m, n) = task.table.without_zeros(), task.table.shape
    if count > (units := {"pairs": max(m, n), "rows": m, "columns": n}[over]):
        raise ValueError(f"folds is {count}, but this table allows only {units} over {over}")
    down = rng.permutation(m) % count * (over != "columns")
    across = rng.permutation(n) % count * (over != "rows")
    codes = sparse.csr_array((table.values, (table.rows, table.columns)), shape=table.shape)
    for fold in range(count):
        keys = (fold - down) % count, across
        training = table.kept(keys[0][table.rows] != keys[1][table.columns])
        score = functools.partial(_score, codes=codes, keys=keys, by_columns=over == "columns", k=k)
        yield task._replace(table=training, fold_keys=keys), score


def _blocks(
    predictor: Predictor, codes: sparse.csr_array, keys: Keys, by_columns: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The fold's labels and logits, for a few of the lists that are ranked at a time."""
    for key in np.intersect1d(*keys):
        rows, columns = (np.flatnonzero(side == key) for side in keys)
        block = codes[rows][:, columns]
        block = block.T.tocsr() if by_columns else block
        height = max(1, _SCORES_AT_ONCE // block.shape[1])
        for part in (slice(at, at + height) for at in range(0, block.shape[0], height)):
            logits = (
                predictor.logits(rows, columns[part]).T
                if by_columns
                else predictor.logits(rows[part], columns)
            )
            yield block[part].toarray(), logits


def _score(
    predictor: Predictor, codes: sparse.csr_array, keys: Keys, by_columns: bool, k: int
) -> tuple[float, float, float]:
    """Average precision, AUC and NDCG. The zeros are only counted, against the ones' scores."""
    blocks = functools.partial(_blocks, predictor, codes, keys, by_columns)
    of_ones, gain, lists = [], 0.0, 0
    for labels, logits in blocks():
        of_ones.append(logits[labels == 1])
        if ranked := int((labels == 1).any(1).sum()):
            gain += ranked * _metrics.ndcg(labels == 1, logits, labels != MISSING, k)
            lists += ranked
    of_zeros = (logits[labels == 0] for labels, logits in blocks())
    return *_metrics.precision_and_auc(np.concatenate(of_ones), of_zeros), gain / (lists or np.nan)
