"""Ranking metrics. Tied scores share their credit, as in scikit-learn."""

from collections.abc import Iterable

import numpy as np


def _tie_groups(truth: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positives, and all entries, in each group of equal scores from the highest down."""
    group = np.unique(-scores, return_inverse=True)[1]
    return np.bincount(group, truth), np.bincount(group)


def precision_and_auc(of_ones: np.ndarray, of_zeros: Iterable[np.ndarray]) -> tuple[float, float]:
    """The average precision and the AUC, from the scores. Those of the zeros come in parts."""
    levels, hits = np.unique(of_ones, return_counts=True)
    below, tied, zeros = np.zeros(len(levels)), np.zeros(len(levels)), 0
    for ordered in map(np.sort, of_zeros):
        below += (under := np.searchsorted(ordered, levels))
        tied += np.searchsorted(ordered, levels, "right") - under
        zeros += len(ordered)
    found, ones = hits[::-1].cumsum()[::-1], len(of_ones) or np.nan
    precision = hits @ (found / (found + zeros - below)) / ones
    return float(precision), float(hits @ (below + tied / 2) / (ones * zeros or np.nan))


def ndcg(truth: np.ndarray, scores: np.ndarray, candidates: np.ndarray, k: int) -> float:
    """The mean over the rows that have a positive among their candidates."""
    discounts = np.zeros(truth.shape[1] + 1)
    discounts[1 : k + 1] = 1 / np.log2(np.arange(2, min(k, truth.shape[1]) + 2))
    reach, gains = discounts.cumsum(), []
    for row in np.flatnonzero((truth & candidates).any(1)):
        hits, sizes = _tie_groups(truth[row, candidates[row]], scores[row, candidates[row]])
        gain = np.sum(hits / sizes * np.diff(reach[sizes.cumsum()], prepend=0))
        gains.append(gain / reach[int(hits.sum())])
    return float(np.mean(gains)) if gains else np.nan
