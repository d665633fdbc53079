"""From fitted factors to logits, with care for rows and columns that have no known 1."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

_LARGEST_LIFT = 10.0
_CELLS_AT_ONCE = 2**22


def in_parts(count: int, width: int) -> Iterator[slice]:
    """Of `count` rows of `width` scores, so that few scores are held at once."""
    height = max(1, _CELLS_AT_ONCE // max(width, 1))
    return (slice(at, at + height) for at in range(0, count, height))


def with_ones(U: Any, V: Any) -> tuple[Any, Any]:
    """Factors whose product adds both biases."""
    xp: Any = (V if isinstance(U, np.ndarray) else U).__array_namespace__()
    left = xp.concatenate([U, xp.ones_like(U[:, :1])], axis=1)
    return left, xp.concatenate([V[:-1], xp.ones_like(V[:1]), V[-1:]])


class Predictor(NamedTuple):
    U: np.ndarray  # with biases, they are its last column
    V: np.ndarray  # and its last row
    row_lift: np.ndarray
    col_lift: np.ndarray
    biases: bool

    @classmethod
    def of(cls, U: np.ndarray, V: np.ndarray, biases: bool) -> "Predictor":
        return cls(U, V, np.zeros(len(U), U.dtype), np.zeros(V.shape[1], V.dtype), bool(biases))

    def logits(self, rows: Any = slice(None), columns: Any = slice(None)) -> np.ndarray:
        factors = self.U[rows], self.V[:, columns]
        product = np.matmul(*(with_ones(*factors) if self.biases else factors))
        return product + self.row_lift[rows, None] + self.col_lift[columns]

    def pair_logits(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        left, right = with_ones(self.U, self.V) if self.biases else (self.U, self.V)
        logits = self.row_lift[rows] + self.col_lift[columns]
        for part in in_parts(len(rows), len(right)):
            logits[part] += np.einsum("kr,rk->k", left[rows[part]], right[:, columns[part]])
        return logits

    def lifted(self, labels: Any, c: float) -> "Predictor":
        """Raise the rows and columns whose every 1 is likely to be among their missing entries.

        `labels` is a dense or sparse matrix of 0, 1 and MISSING.
        """
        unweighted = -np.log(c)  # c multiplies the fitted odds
        down = _lift(labels, lambda rows: self.logits(rows) + unweighted)
        across = _lift(labels.T, lambda columns: self.logits(columns=columns).T + unweighted)
        dtype = self.U.dtype
        return self._replace(row_lift=down.astype(dtype), col_lift=across.astype(dtype))


def _lift(labels: Any, logits_of: Any) -> np.ndarray:
    """The shift of each row's logits that meets the Good-Turing estimate of its hidden ones.

    If entries go missing at random, the rows with no observed 1 hide as many, per missing entry,
    as the rows with a single one show per observed entry. A fit cannot see that: it finds only
    zeros there.
    """
    ones, missing = (labels == 1).sum(1), (labels < 0).sum(1)
    observed, lift = labels.shape[1] - missing, np.zeros(labels.shape[0])
    empty = (ones == 0) & (observed > 0)
    raised = np.flatnonzero(empty & (missing > 0))
    for rows in (raised[part] for part in in_parts(len(raised), labels.shape[1])):
        hidden = np.minimum(np.sum(ones == 1) / empty.sum() * missing[rows] / observed[rows], 1)
        block = labels[rows].toarray() if sparse.issparse(labels) else labels[rows]
        logits = np.where(block < 0, logits_of(rows), -np.inf)
        for halving in range(1, 15):
            trial = lift[rows] + _LARGEST_LIFT / 2**halving
            short = expit(logits + trial[:, None]).sum(1) < hidden
            lift[rows[short]] = trial[short]
    return lift
