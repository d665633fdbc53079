"""For `partial_fit`: a model's table joined with more data, and a start on the larger table."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from iadmmn_jax._util._trees import Blocks
from iadmmn_jax.tables._table import Interactions, Labels

from ._inputs import found_at
from .selection._holdout import marked
from .storage._model_file import Fitted


def _placed(table: Interactions, axis: int, known: Labels, count: int) -> tuple[np.ndarray, Labels]:
    """Where each of the table's rows or columns goes, and all the labels. New ones come last."""
    labels, size = (table.row_labels, table.column_labels)[axis], table.shape[axis]
    if labels is None:
        if size < count or (size > count and known is not None):
            noun = ("rows", "columns")[axis]
            raise ValueError(
                f"Y has {size} {noun} without labels, and the model has {count}; give Y labels, "
                f"or {'the same' if known else 'all the old'} {noun} in their order"
            )
        return np.arange(size), known
    old: list[Any] = known or list(range(count))
    places = found_at(labels, old)
    (new,) = np.nonzero(places < 0)
    places[new] = count + np.arange(len(new))
    return places, old + [labels[k] for k in new]


def joined(fitted: Fitted, table: Interactions) -> Interactions:
    """The model's ones and the table's entries. A known 1 stays a 1."""
    table, (m, n) = table.without_zeros(), fitted.known.shape
    rows, row_labels = _placed(table, 0, fitted.row_labels, m)
    columns, column_labels = _placed(table, 1, fitted.col_labels, n)
    m, n = max(m, int(rows.max()) + 1), max(n, int(columns.max()) + 1)
    given = rows[table.rows].astype(np.int64) * n + columns[table.columns]
    known = np.ravel_multi_index(fitted.known.nonzero(), (m, n))
    ones = table.values == 1
    # Of equal cells the first counts: a given 1, then a known 1, then a missing entry.
    cells, first = np.unique(np.r_[given[ones], known, given[~ones]], return_index=True)

    def merged(of_given: np.ndarray) -> np.ndarray:
        of_known = np.ones(len(known), of_given.dtype)
        return np.concatenate([of_given[ones], of_known, of_given[~ones]])[first]

    if fitted.settings["confidence"] is not None and not np.isin(known, given[ones]).all():
        message = "a model keeps no counts, so each known 1 that Y leaves out now counts once"
        warnings.warn(message, stacklevel=3)
    return dataclasses.replace(
        table,
        shape=(m, n),
        rows=(cells // n).astype(np.int32),
        columns=(cells % n).astype(np.int32),
        values=merged(table.values),
        counts=None if table.counts is None else merged(table.counts),
        row_labels=row_labels,
        column_labels=column_labels,
    )


def _extended(old: np.ndarray, Y: sparse.csr_array) -> np.ndarray:
    """A new row starts at the mean of the old rows that share its columns, or else of all."""
    count, overall = len(old), old.mean(0)
    holders = Y[:count].sum(0)
    of_columns = Y[:count].T @ (old - overall) / np.maximum(holders, 1)[:, None]
    shared = np.maximum(Y[count:] @ (holders > 0), 1)
    return np.r_[old, overall + Y[count:] @ of_columns / shared[:, None]]


def start_on(fitted: Fitted, table: Interactions, dtype: Any) -> Blocks:
    Y = marked(table, table.values == 1).astype(float)
    U, V = _extended(fitted.predictor.U, Y), _extended(fitted.predictor.V.T, Y.T.tocsr())
    return U.astype(dtype), V.T.astype(dtype)
