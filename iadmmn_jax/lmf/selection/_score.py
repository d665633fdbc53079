"""`LogisticMF.score`: one number for how well a model ranks the ones of other data."""

import dataclasses

import numpy as np
from scipy import sparse

from iadmmn_jax.lmf._inputs import found_at
from iadmmn_jax.lmf.serving._fold_in import fold_in
from iadmmn_jax.lmf.storage._model_file import Fitted
from iadmmn_jax.tables._table import MISSING, Interactions

from ._holdout import gains_of_rows, marked

_HIDDEN_SHARE = 0.2  # of a new row's ones, and at least one of them


def _on_the_model_s_columns(fitted: Fitted, table: Interactions) -> Interactions:
    """Without listed zeros, and without the columns that the model does not know."""
    table, n = table.without_zeros(), fitted.known.shape[1]
    if table.column_labels is None or (fitted.col_labels is None and not table.taken):
        if table.shape[1] != n:
            raise ValueError(f"Y has {table.shape[1]} columns, but the model has {n}")
        return table
    places = found_at(table.column_labels, fitted.col_labels or range(n))[table.columns]
    table = dataclasses.replace(table, columns=places, shape=(table.shape[0], n))
    return dataclasses.replace(table.kept(places >= 0), column_labels=None, taken=None)


def _own_rows(fitted: Fitted, table: Interactions) -> np.ndarray:
    """For each row of the table, the model's row that it holds further ones of; or -1."""
    (m, _), ones = fitted.known.shape, marked(table, table.values == 1)
    strangers = np.full(table.shape[0], -1)
    if table.row_labels is None or (fitted.row_labels is None and not table.taken):
        held_out = table.shape[0] == m and not ones.multiply(fitted.known).nnz
        return np.arange(m) if held_out else strangers
    rows = found_at(table.row_labels, fitted.row_labels or range(m))
    return rows if (ones[rows >= 0] > fitted.known[rows[rows >= 0]]).nnz else strangers


def _gains(
    model: Fitted,
    rows: np.ndarray,
    ones: sparse.csr_array,
    gaps: sparse.csr_array,
    k: int,
    measure: str,
) -> np.ndarray:
    known = model.known[rows]
    wanted = ones > known
    scored = np.flatnonzero(np.diff(wanted.indptr))
    if not len(scored):
        return np.zeros(0)
    excluded = (known + gaps)[scored]
    return gains_of_rows(model.predictor, rows[scored], wanted[scored], excluded, k, measure)


def _hidden(table: Interactions) -> np.ndarray:
    """The same for every estimator, so that their scores compare."""
    at = np.flatnonzero(table.values == 1)
    at = at[np.lexsort((np.random.default_rng(0).random(len(at)), table.rows[at]))]
    rows, hidden = table.rows[at], np.zeros(len(table.values), bool)
    place = np.arange(len(at)) - np.searchsorted(rows, rows)
    hidden[at] = place < np.maximum(_HIDDEN_SHARE * np.bincount(rows)[rows] // 1, 1)
    return hidden


def score(fitted: Fitted, table: Interactions, k: int, measure: str) -> float:
    table = _on_the_model_s_columns(fitted, table)
    rows, ones = _own_rows(fitted, table), marked(table, table.values == 1)
    gaps, own = marked(table, table.values == MISSING), rows >= 0
    gains = [_gains(fitted, rows[own], ones[own], gaps[own], k, measure)]
    if len(new := np.flatnonzero(~own)):
        shown = table.kept(~own[table.rows] & ~_hidden(table))
        renumbered = np.searchsorted(new, shown.rows)
        shape = len(new), table.shape[1]
        shown = dataclasses.replace(shown, rows=renumbered, shape=shape, row_labels=None)
        gains.append(
            _gains(
                fold_in(fitted, shown, None), np.arange(len(new)), ones[new], gaps[new], k, measure
            )
        )
    if not sum(map(len, gains)):
        raise ValueError("Y has no 1 in the model's columns, so there is nothing to rank")
    return float(np.concatenate(gains).mean())
