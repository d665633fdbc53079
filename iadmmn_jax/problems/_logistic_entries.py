"""Logistic matrix factorization on listed entries, at a cost that follows their number."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._model._problem import Hints, Problem
from iadmmn_jax._util import _arrays, _checks
from iadmmn_jax._util._trees import Blocks

from ._logistic_mf import check_factors, encode, logistic_loss, loss_constant, ridge, settings


class Entries(NamedTuple):
    rows: Any
    columns: Any
    labels: Any
    frame: Any  # an empty array of shape (0, m, n), which carries the shape into a trace
    c: Any
    lambda_d: Any
    lambda_t: Any


@jax.checkpoint
def listed_products(U: Array, V: Array, rows: Array, columns: Array) -> Array:
    """(U V)[rows, columns]. Derivatives gather again, and keep no array of r numbers an entry."""
    left = U.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    # XLA would fuse a plain transpose into the gather, which then reads with a long stride.
    transposed = V.T @ jnp.eye(len(V), dtype=V.dtype)
    right = transposed.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.einsum("kr,kr->k", left, right)


def _products(x: Blocks, data: Entries) -> Array:
    check_factors(x, data.frame.shape[1:])
    return listed_products(x[0], x[1], data.rows, data.columns)


def sample_unlisted(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """`count` distinct entries, drawn uniformly from those not listed; or all of those."""
    listed = np.unique(rows.astype(np.int64) * shape[1] + columns)
    free = shape[0] * shape[1] - len(listed)
    ranks = np.random.default_rng(seed).choice(free, min(count, free), replace=False, shuffle=False)
    ranks.sort()
    # The k-th free cell comes after every listed cell that has at most k free cells before it.
    cells = ranks + np.searchsorted(listed - np.arange(len(listed)), ranks, side="right")
    return np.divmod(cells, shape[1])


def _check_indices(name: str, indices: Any, bound: int, count: int) -> None:
    if indices.shape != (count,) or indices.dtype.kind not in "iu":
        raise ValueError(f"{name} must be {count} whole numbers, one an entry; got {indices.shape}")
    if not _checks.is_traced(indices):
        indices = np.asarray(indices)
        _checks.require(name, indices, (indices >= 0) & (indices < bound), f"in [0, {bound})")


def logistic_mf_entries(
    rows: Any,
    columns: Any,
    values: Any,
    shape: tuple[int, int],
    c: Any = 1.0,
    reg: Any = 0.25,
    negatives: float = 0,
    seed: int = 0,
) -> Problem:
    """`logistic_mf` where only the entries Y[rows, columns] = values are observed.

    h returns just those entries of U V, so time and memory follow their number, not m n.

    Args:
        rows: The row of each entry.
        columns: Its column.
        values: Its 0 or 1.
        shape: (m, n).
        c: The weight of a 1 against a 0.
        reg: One number, or (lambda_d, lambda_t).
        negatives: For each 1, add this many unlisted entries as zeros. Not inside `jit`.
        seed: Chooses those entries.
    """
    rows, columns = _arrays.take("rows", rows), _arrays.take("columns", columns)
    values = _arrays.take("values", values)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"values must be a non-empty vector, got shape {values.shape}")
    _check_indices("rows", rows, shape[0], len(values))
    _check_indices("columns", columns, shape[1], len(values))
    _checks.nonnegative("negatives", negatives)
    c, lambda_d, lambda_t = settings(c, reg)
    if negatives:
        rows, columns = np.asarray(rows), np.asarray(columns)
        count = round(negatives * np.count_nonzero(values))
        more_rows, more_columns = sample_unlisted(rows, columns, shape, count, seed)
        rows, columns = np.concatenate([rows, more_rows]), np.concatenate([columns, more_columns])
        values = np.concatenate([values, np.zeros(len(more_rows), values.dtype)])
    labels, lambda_d = encode(values, None, lambda_d)
    indices = (jnp.asarray(index, jnp.int32) for index in (rows, columns))
    frame = jnp.zeros((0, *shape), bool)
    data = Entries(*indices, jnp.asarray(labels), frame, c, lambda_d, lambda_t)  # type: ignore[call-arg]
    hints = Hints(
        L_G=loss_constant(labels, c), surrogate="F", F_convex=True, affine=True, even_curvature=True
    )
    return Problem(h=_products, G=logistic_loss, F=ridge, args=data, hints=hints)
