"""Newton's method for one new row, in NumPy, so that serving a model compiles nothing.

With the columns' factors fixed, a row is a ridge logistic regression with few unknowns.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from iadmmn_jax._engine._status import Status

_MOST_STEPS, _MOST_HALVINGS = 100, 30
_LEFT = 1e-12  # of the objective: Newton's decrement at which it has converged


class Row(NamedTuple):
    factors: np.ndarray
    objective: float
    steps: int
    status: Status


def fit_row(
    V: np.ndarray, offsets: np.ndarray, labels: np.ndarray, c: np.ndarray, ridge: np.ndarray
) -> Row:
    """The logits are `factors @ V + offsets`. `c` weighs each 1, and `ridge` each factor."""
    signs = np.where(labels == 1, -1.0, 1.0)
    weights = np.where(labels == 1, c, labels == 0)

    def objective(factors: np.ndarray) -> float:
        losses = np.logaddexp(0, signs * (factors @ V + offsets))
        return float(weights @ losses + ridge @ factors**2 / 2)

    factors = np.zeros(len(V))
    value = first = objective(factors)
    for steps in range(_MOST_STEPS):
        wrong = expit(signs * (factors @ V + offsets))
        gradient = V @ (signs * weights * wrong) + ridge * factors
        rooted = V * np.sqrt(weights * wrong * (1 - wrong))
        move = -np.linalg.lstsq(rooted @ rooted.T + np.diag(ridge), gradient)[0]
        if (decrement := -gradient @ move) <= _LEFT * first:
            return Row(factors + move, value, steps, Status.CONVERGED)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            if (trial := objective(factors + length * move)) <= value - length * decrement / 4:
                break
        else:
            return Row(factors, value, steps, Status.STALLED)
        factors, value = factors + length * move, trial
    return Row(factors, value, _MOST_STEPS, Status.MAX_STEPS)
