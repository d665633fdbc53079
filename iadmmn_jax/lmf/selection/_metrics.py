"""Ranking metrics. Tied scores share their credit, as in scikit-learn."""

import numpy as np


def _tie_groups(truth: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positives, and all entries, in each group of equal scores from the highest down."""
    group = np.unique(-scores, return_inverse=True)[1]
    return np.bincount(group, truth), np.bincount(group)


def average_precision(truth: np.ndarray, scores: np.ndarray) -> float:
    if not truth.any():
        return np.nan
    hits, sizes = _tie_groups(truth, scores)
    return float(np.sum(hits * hits.cumsum() / sizes.cumsum()) / hits.sum())


def auc(truth: np.ndarray, scores: np.ndarray) -> float:
    if truth.all() or not truth.any():
        return np.nan
    hits, sizes = _tie_groups(truth, scores)
    misses = sizes - hits
    return float(np.sum(misses * (hits.cumsum() - hits / 2)) / (hits.sum() * misses.sum()))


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
