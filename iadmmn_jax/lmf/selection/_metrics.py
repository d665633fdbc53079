"""Ranking metrics."""

from collections.abc import Iterable

import numpy as np


def precision_and_auc(of_ones: np.ndarray, of_zeros: Iterable[np.ndarray]) -> tuple[float, float]:
    """The average precision and the AUC, from the scores. Those of the zeros come in parts.

    Tied scores share their credit, as in scikit-learn.
    """
    levels, hits = np.unique(of_ones, return_counts=True)
    below, tied, zeros = np.zeros(len(levels)), np.zeros(len(levels)), 0
    for ordered in map(np.sort, of_zeros):
        below += (under := np.searchsorted(ordered, levels))
        tied += np.searchsorted(ordered, levels, "right") - under
        zeros += len(ordered)
    found, ones = hits[::-1].cumsum()[::-1], len(of_ones) or np.nan
    precision = hits @ (found / (found + zeros - below)) / ones
    return float(precision), float(hits @ (below + tied / 2) / (ones * zeros or np.nan))


def gains(
    scores: np.ndarray, wanted: tuple[np.ndarray, ...], k: int, measure: str = "ndcg"
) -> np.ndarray:
    """For each row, the measure at `k` of its `wanted` entries, of which it must have one.

    A tie counts against, and a score of -inf is no candidate. The rows of `scores` are reordered.
    """
    (owners, columns), n = wanted, scores.shape[1]
    depth, own = min(k, n), scores[owners, columns]
    discounts = np.r_[
        1 / np.log2(np.arange(2, depth + 2)) if measure == "ndcg" else np.ones(depth), 0
    ]
    scores.partition(first := max(n - depth - 1, 0))
    ranks = np.sum(~(scores[owners, first:] < own[:, None]), 1) - 1
    counts = np.bincount(owners, minlength=len(scores))
    ideal = discounts.cumsum()[np.minimum(counts, depth) - 1]
    whole = {"ndcg": ideal, "recall": counts, "precision": k}[measure]
    return np.bincount(owners, discounts[ranks], len(scores)) / whole
