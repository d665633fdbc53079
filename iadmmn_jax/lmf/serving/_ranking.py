"""The best columns of each row, and the rows or columns nearest to each other."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from iadmmn_jax.lmf._predictor import in_parts
from iadmmn_jax.lmf.storage._model_file import Fitted

Lists = list[list[tuple[Any, float]]]


def _best(
    scores_of: Callable[[np.ndarray], np.ndarray], owners: np.ndarray, width: int, k: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each owner, the places of its k highest scores above -inf, and those scores."""
    k = min(k, width)
    for part in in_parts(len(owners), width):
        block = scores_of(owners[part])
        for scores, best in zip(block, np.argpartition(-block, k - 1)[:, :k], strict=True):
            best = best[np.lexsort((best, -scores[best]))]
            best = best[scores[best] > -np.inf]
            yield best, scores[best].astype(float)


def top_columns(
    fitted: Fitted,
    rows: np.ndarray,
    columns: np.ndarray,
    labels: Sequence[Any],
    k: int,
    keep_known: bool,
) -> Lists:
    if not len(columns):
        return [[] for _ in rows]
    among = columns if len(columns) < len(labels) else slice(None)

    def logits_of(part: np.ndarray) -> np.ndarray:
        logits = fitted.predictor.logits(part, among)
        if not keep_known:
            logits[fitted.known[part][:, among].nonzero()] = -np.inf
        return logits

    return [
        list(zip((labels[j] for j in columns[best]), expit(logits).tolist(), strict=True))
        for best, logits in _best(logits_of, rows, len(columns), k)
    ]


def most_similar(
    factors: np.ndarray, has_ones: np.ndarray, chosen: np.ndarray, labels: Sequence[Any], k: int
) -> Lists:
    """By the cosine between rows of `factors`. One without a known 1 is never listed."""
    norms = np.linalg.norm(factors, axis=1, keepdims=True)
    directions = factors / np.where(norms > 0, norms, 1)

    def cosines_of(part: np.ndarray) -> np.ndarray:
        cosines = np.clip(directions[part] @ directions.T, -1, 1)
        cosines[:, ~has_ones] = cosines[np.arange(len(part)), part] = -np.inf
        return cosines

    return [
        list(zip((labels[j] for j in best), cosines.tolist(), strict=True))
        for best, cosines in _best(cosines_of, chosen, len(factors), k)
    ]
