"""Factors for new rows, with the columns' factors held fixed."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from iadmmn_jax._engine._solve import solve
from iadmmn_jax.problems._logistic_mf import settings
from iadmmn_jax.tables._table import MISSING, Interactions, from_counts, from_entries

from ._graph import Graph, as_similarity, borrow, nearest
from ._inputs import as_interactions, positions
from ._objective import Data, Ridges, problem_for
from .fitting._forms import bias_ridges
from .fitting._task import confidences, is_even, ridge_scales
from .storage._model_file import Fitted

_HEIGHTS = (16, 64, 256, 1024)  # new rows are padded to one of these, so that few sizes compile
_MOST_CELLS = 2**24  # in one solve, unless the least height has more


def _is_liked_list(Y: Any, n: int) -> bool:
    """Labels do not repeat, so a full row of numbers is not a list of them."""
    if isinstance(Y, set | frozenset | pd.Index | str):
        return True
    if isinstance(Y, np.ndarray):
        return Y.ndim == 1 and Y.dtype.kind in "UO"
    if not isinstance(Y, list | tuple) or any(isinstance(v, list | np.ndarray) for v in Y):
        return False
    rows = any(isinstance(v, tuple) and len(v) == n for v in Y)
    numbers = not any(isinstance(v, str | tuple) for v in Y)
    return not (rows or (numbers and len(Y) == n and (len(set(Y)) < n or set(Y) <= {0, 1})))


def _from_liked(fitted: Fitted, lists: list[Any], labels: Any) -> Interactions:
    n = fitted.known.shape[1]
    lists = [[liked] if isinstance(liked, str) else list(liked) for liked in lists]
    columns = positions(
        "the model", [v for liked in lists for v in liked], fitted.col_labels or range(n)
    )
    entries = (len(lists), n), np.repeat(np.arange(len(lists)), list(map(len, lists))), columns
    if fitted.settings["confidence"] is not None and len(columns):
        return from_counts(*entries, np.ones(len(columns)), None, str, row_labels=labels)
    ones = np.ones(len(columns), np.int8)
    return from_entries(*entries, ones, lambda *_: "", row_labels=labels)


def new_rows(fitted: Fitted, Y: Any, mask: Any) -> Interactions:
    n = fitted.known.shape[1]
    if isinstance(Y, Mapping) or _is_liked_list(Y, n):
        if mask is not None:
            raise ValueError("mask goes with a matrix, not with lists of liked labels")
        if isinstance(Y, Mapping):
            return _from_liked(fitted, list(Y.values()), list(Y))
        return _from_liked(fitted, [Y], None)
    if isinstance(Y, pd.Series):
        if Y.dtype.kind == "O" and Y.map(lambda v: isinstance(v, str)).all():
            return _from_liked(fitted, [Y], None)
        mask = mask.to_frame(Y.name or 0).T if isinstance(mask, pd.Series) else mask
        Y = Y.to_frame(Y.name or 0).T
    elif not isinstance(Y, Interactions) and np.ndim(Y) == 1:
        if np.shape(Y) != (n,):
            raise ValueError(
                f"Y has {np.shape(Y)[0]} entries, but a row of the model has {n}; pass liked "
                "labels as a list"
            )
        Y = Y.reshape(1, -1) if hasattr(Y, "reshape") else [Y]
    mask = np.reshape(mask, (1, -1)) if np.ndim(mask) == 1 else mask
    return as_interactions(Y, mask, fitted.settings["confidence"])


def _column_places(fitted: Fitted, table: Interactions) -> np.ndarray:
    n = fitted.known.shape[1]
    if table.column_labels is not None and (fitted.col_labels is not None or table.taken):
        return positions("the model", table.column_labels, fitted.col_labels or range(n))
    if table.shape[1] != n:
        raise ValueError(f"Y has {table.shape[1]} columns, but the model has {n}")
    return np.arange(n)


def _data(fitted: Fitted, table: Interactions, start: int, stop: int) -> Data:
    """Rows past the table's last are padding. A list of pairs has zeros in all other columns."""
    params, (m, n), places = fitted.settings, fitted.known.shape, _column_places(fitted, table)
    labels = np.full((stop - start, n), 0 if table.taken else MISSING, np.int8)
    labels[table.shape[0] - start :] = MISSING
    labels[:, places] = table.dense(start, stop)
    (c, lambda_d, lambda_t), ridges = settings(params["c"], params["reg"]), None
    seen = 1.0
    if params["negatives"] is not None and table.unlisted == 0:
        # The fit saw only a sample of the zeros. Weigh them alike, by scaling the rest up.
        ones = fitted.known.nnz
        seen = float(min(params["negatives"] * ones / max(m * n - ones, 1), 1)) or 1.0
    c, lambda_d = c / seen, lambda_d / seen
    if params["confidence"] is not None:
        part, weights = slice(*np.searchsorted(table.rows, [start, stop])), np.ones(labels.shape)
        own = np.where(table.values == 1, confidences(table, params["confidence"]), 1)
        weights[table.rows[part] - start, places[table.columns[part]]] = own[part]
        c = c * weights
    if not is_even(params):
        scales = ridge_scales((labels == 1).sum(1), _mean_ones(fitted), params["count_power"])
        of_biases = bias_ridges(params)
        ridges = Ridges(scales, np.zeros(n), of_biases and (of_biases[0] / seen, 0.0))
    trained = fitted.predictor.U, fitted.predictor.V
    return Data(labels, c, lambda_d, lambda_t, trained=trained, ridges=ridges)


def _mean_ones(fitted: Fitted) -> float:
    own = fitted.known.nnz / fitted.known.shape[0]
    return own if fitted.mean_ones is None else fitted.mean_ones


def _padded(graph: Graph, start: int, stop: int, strength: float) -> Graph:
    neighbors, weights = (part[start:stop] for part in graph)
    widths = (0, stop - start - len(weights)), (0, 0)
    return Graph(np.pad(neighbors, widths), strength * np.pad(weights, widths))


def fold_in(fitted: Fitted, table: Interactions, similarity: Any) -> Fitted:
    params, old, count, n = fitted.settings, fitted.predictor, table.shape[0], fitted.known.shape[1]
    shape, graph = (count, len(old.U)), None
    similarity = as_similarity("similarity", similarity, table.row_labels, fitted.row_labels, shape)
    if similarity is not None:
        graph = nearest(similarity, params["neighbors"], np.diff(fitted.known.indptr) > 0)
    heights = [h for h in _HEIGHTS if h * n <= _MOST_CELLS] or _HEIGHTS[:1]
    height = next((h for h in heights if h >= count), heights[-1])

    parts, known, results, without_zero = [], [], [], 0
    for start in range(0, count, height):
        data = _data(fitted, table, start, start + height)
        if graph is not None:
            data = data._replace(
                row_graph=_padded(graph, start, start + height, params["row_smoothing"])
            )
        x0 = (np.zeros((height, len(old.V)), old.V.dtype),)
        problem = problem_for(data, params["biases"])
        solution = solve(problem, x0, tol=params["tol"], max_steps=params["max_steps"])
        parts.append(np.asarray(solution.x[0]))
        known.append(sparse.csr_array(data.labels == 1))
        results.append((float(solution.objective), int(solution.steps), int(solution.status)))
        without_zero += np.sum((data.labels == 1).any(1) & (data.labels != 0).all(1))
    if without_zero:
        warnings.warn(
            f"{without_zero} new row(s) have no 0, as columns that are not given count as missing, "
            "and so rank poorly; pass a list of liked labels, or a row with all the columns",
            stacklevel=3,
        )
    U, ones = np.concatenate(parts)[:count], sparse.vstack(known, "csr")[:count]
    if graph is not None:
        U = borrow(U, np.diff(ones.indptr), graph, old.U)
    objectives, steps, statuses = zip(*results, strict=True)
    return dataclasses.replace(
        fitted,
        predictor=old._replace(U=U, row_lift=np.zeros(count, U.dtype)),
        known=ones,
        row_labels=table.row_labels,
        objective=sum(objectives),
        status=max(statuses),
        steps=max(steps),
        curves=[[(max(steps), sum(objectives))]],
        mean_ones=_mean_ones(fitted),
    )
