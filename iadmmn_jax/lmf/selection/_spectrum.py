"""What the table's spectrum tells a search: the ridge to start from, and factors to start from.

Where there are only biases, the gradient of a sparse table's loss is about c (E - Y). E has rank
one, and the row and column sums of Y.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from iadmmn_jax._util._trees import Blocks
from iadmmn_jax.lmf._weights import confidences, ridge_scales
from iadmmn_jax.tables._table import Interactions

_SWEEPS_FOR_NORM, _SWEEPS_FOR_START = 12, 3
_LARGEST_ENTRY = 3  # of a start, in standard deviations
# The size of its entries, which falls from this rank on so that the logits spread no further.
_START, _START_RANK = 0.3, 64


def _counts(table: Interactions) -> list[np.ndarray]:
    return list(map(np.bincount, table.positives, (None, None), table.shape))


def _singular_triplets(
    table: Interactions, weights: np.ndarray, power: float, rank: int, sweeps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of Y - E, with each row and column over the root of its ridge's scale; scaled back."""
    weights = np.where(table.values == 1, weights, 0).astype(np.float32)
    Y = sparse.csr_array((weights, (table.rows, table.columns)), shape=table.shape)
    left, right = (
        ridge_scales(k, k.mean(), -power / 2)[:, None].astype(np.float32) for k in _counts(table)
    )
    down, across = Y.sum(1) / Y.sum(), Y.sum(0)
    v = np.random.default_rng(0).standard_normal((table.shape[1], rank), np.float32)
    for _ in range(sweeps):
        u = np.linalg.qr(left * (Y @ (right * v) - np.outer(down, across @ (right * v))))[0]
        v = right * (Y.T @ (left * u) - np.outer(across, down @ (left * u)))
    v, values, turn = np.linalg.svd(v, full_matrices=False)
    return left * u @ turn.T, values, right * v


def largest_useful_ridge(table: Interactions, params: dict[str, Any]) -> float:
    """The spectral norm of that gradient. With a larger ridge, all factors are 0."""
    weights = confidences(table, params["confidence"])
    norm = _singular_triplets(table, weights, params["count_power"], 1, _SWEEPS_FOR_NORM)[1][0]
    return params["c"] * (float(norm) or 1.0)


def leading_factors(table: Interactions, rank: int) -> Blocks:
    """U and V along which the loss falls fastest, the steepest first, with entries of about 1."""
    u, values, v = _singular_triplets(
        table, np.ones(len(table.values)), 1.0, rank, _SWEEPS_FOR_START
    )
    sizes = values / (values.mean() or 1)
    U, V = (
        sizes
        * np.clip(side / np.sqrt(np.mean(side**2, 0) + 1e-30), -_LARGEST_ENTRY, _LARGEST_ENTRY)
        for side in (u, v)
    )
    widths = (0, 0), (0, rank - U.shape[1])
    return np.pad(U, widths), np.pad(V, widths).T


def spectral_start(table: Interactions, params: dict[str, Any]) -> Blocks:
    """The leading factors, on top of each row's and each column's odds.

    The ridge makes it cheaper to carry most of the table's overall log odds in a constant factor
    than in the biases. A fit would take many steps to find that, so the last factor starts so.
    """
    size = _START * min(_START_RANK / params["rank"], 1) ** 0.25
    U, V = (size * side for side in leading_factors(table, params["rank"]))
    (rows, columns), aspect = _counts(table), (table.shape[1] / table.shape[0]) ** 0.5
    of_rows, of_columns = (np.log(ridge_scales(k, k.mean(), 1)) for k in (rows, columns))
    depth = -np.log(min(params["c"] * rows.mean() / len(columns), 1))
    constant = max(depth - (aspect + 1 / aspect) * params["biases"], 0)
    if constant:
        U[:, -1], V[-1] = (constant * aspect) ** 0.5, -((constant / aspect) ** 0.5)
    if params["biases"]:
        rest = (depth - constant) / (aspect + 1 / aspect)
        U, V = np.c_[U, of_rows - rest * aspect], np.vstack([V, of_columns - rest / aspect])
    return U.astype(jnp.result_type(float)), V.astype(jnp.result_type(float))
