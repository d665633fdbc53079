"""Ones that are hidden as zeros, and how well a model ranks them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from iadmmn_jax.lmf._predictor import Predictor, in_parts
from iadmmn_jax.tables._table import Interactions

from . import _metrics

PARTS = 10  # a holdout hides one of so many parts of the ones
_ENOUGH_PAIRS = 2000  # a table with fewer in one part gets several holdouts
_MOST_ROWS = 4000  # that are scored; more would cost time and tell no more
_DEPTH = 30  # of NDCG: less noisy than at 10, with nearly the same best settings


def marked(table: Interactions, which: np.ndarray) -> sparse.csr_array:
    entries = np.ones(np.count_nonzero(which), bool), (table.rows[which], table.columns[which])
    return sparse.csr_array(entries, shape=table.shape)


def gains_of_rows(
    predictor: Predictor,
    rows: np.ndarray,
    wanted: sparse.csr_array,
    excluded: sparse.csr_array,
    depth: int,
    measure: str = "ndcg",
) -> np.ndarray:
    """For each of the `rows`, the measure of its `wanted` columns.

    The two matrices have a row for each of `rows`.
    """
    parts = []
    for part in in_parts(*wanted.shape):
        logits = predictor.logits(rows[part])
        logits[excluded[part].nonzero()] = -np.inf
        parts.append(_metrics.gains(logits, wanted[part].nonzero(), depth, measure))
    return np.concatenate(parts)


class Holdout(NamedTuple):
    hidden: np.ndarray  # marks entries of the table
    training: Interactions
    rows: np.ndarray  # those that are scored
    wanted: sparse.csr_array
    excluded: sparse.csr_array

    def gains(self, predictor: Predictor) -> np.ndarray:
        return gains_of_rows(predictor, self.rows, self.wanted, self.excluded, _DEPTH)


def holdouts(table: Interactions, seed: int) -> list[Holdout]:
    """For a table without listed zeros. There are none if it has too few ones to part."""
    rng, ones = np.random.default_rng(seed), table.values == 1
    count = int(ones.sum())
    if count < PARTS:
        return []
    parts = np.full(len(ones), -1, np.int8)
    parts[ones] = rng.permutation(np.resize(np.arange(PARTS, dtype=np.int8), count))

    def holdout(hidden: np.ndarray) -> Holdout:
        rows = np.sort(rng.permutation(np.unique(table.rows[hidden]))[:_MOST_ROWS])
        wanted, excluded = marked(table, hidden)[rows], marked(table, ~hidden)[rows]
        return Holdout(hidden, table.kept(~hidden), rows, wanted, excluded)

    return [holdout(parts == k) for k in range(min(-(-_ENOUGH_PAIRS * PARTS // count), PARTS))]
