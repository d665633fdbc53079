"""Factors for new rows, with the columns' factors held fixed. A few need no JAX."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from iadmmn_jax.lmf._weights import confidences, of_rows, ridge_scales
from iadmmn_jax.lmf.storage._model_file import Fitted
from iadmmn_jax.tables._table import MISSING, Interactions

from ._new_rows import column_places
from ._one_row import fit_row

_FEW = 16  # rows, which Newton's method takes one by one
_HEIGHTS = (16, 64, 256, 1024)  # more are padded to one of these, so that few sizes compile
_MOST_CELLS = 2**24  # in one solve, unless the least height has more


class _Block(NamedTuple):
    """New rows on all the model's columns."""

    labels: np.ndarray
    c: Any  # one number, or one for each label
    reg: float
    scales: np.ndarray  # of each row's ridge
    bias_reg: float


def _block(
    fitted: Fitted, table: Interactions, places: np.ndarray, start: int, stop: int
) -> _Block:
    """Rows past the table's last are padding. A list of pairs has zeros in all other columns."""
    params, (m, n), seen = fitted.settings, fitted.known.shape, 1.0
    # One more column takes those that the model does not know.
    labels = np.full((stop - start, n + 1), 0 if table.taken else MISSING, np.int8)
    labels[table.shape[0] - start :] = MISSING
    labels[:, places] = table.dense(start, stop)
    if params["negatives"] is not None and table.unlisted == 0:
        # The fit saw only a sample of the zeros. Weigh them alike, by scaling the rest up.
        ones = fitted.known.nnz
        seen = float(min(params["negatives"] * ones / max(m * n - ones, 1), 1)) or 1.0
    c: Any = float(params["c"]) / seen
    if params["confidence"] is not None:
        part, weights = slice(*np.searchsorted(table.rows, [start, stop])), np.ones(labels.shape)
        own = np.where(table.values == 1, confidences(table, params["confidence"]), 1)
        weights[table.rows[part] - start, places[table.columns[part]]] = own[part]
        c = c * weights[:, :n]
    scales = ridge_scales((labels[:, :n] == 1).sum(1), _mean_ones(fitted), params["count_power"])
    bias_reg = params["reg"] if params["bias_reg"] is None else params["bias_reg"]
    return _Block(labels[:, :n], c, of_rows(params["reg"]) / seen, scales, of_rows(bias_reg) / seen)


def _mean_ones(fitted: Fitted) -> float:
    own = fitted.known.nnz / fitted.known.shape[0]
    return own if fitted.mean_ones is None else fitted.mean_ones


Result = tuple[np.ndarray, float, int, int]  # the factors, objective, steps and status


@threadpool_limits.wrap(1, "blas")  # between such short products, its idle threads would spin
def _one_by_one(fitted: Fitted, block: _Block) -> Result:
    old, rows = fitted.predictor, []
    V, offsets = old.V.astype(float), np.zeros(old.V.shape[1])
    if old.biases:
        offsets, V[-1] = V[-1].copy(), 1
    weights = np.broadcast_to(block.c, block.labels.shape)
    for labels, c, scale in zip(block.labels, weights, block.scales, strict=True):
        ridge = np.r_[
            np.full(len(V) - old.biases, block.reg * scale), [block.bias_reg] * old.biases
        ]
        rows.append(fit_row(V, offsets, labels, c, ridge))
    factors, objectives, steps, statuses = zip(*rows, strict=True)
    return np.array(factors, old.V.dtype), sum(objectives), max(steps), max(statuses)


def _together(fitted: Fitted, block: _Block, graph: Any, start: int) -> Result:
    from iadmmn_jax._engine._solve import solve
    from iadmmn_jax.lmf._objective import Data, Ridges, problem_for
    from iadmmn_jax.lmf.fitting._task import is_even

    params, old, (height, n) = fitted.settings, fitted.predictor, block.labels.shape
    of_biases = (block.bias_reg, 0.0) if old.biases else None
    ridges = None if is_even(params) else Ridges(block.scales, np.zeros(n), of_biases)
    if graph is not None:
        neighbors, weights = (part[start : start + height] for part in graph)
        widths, strength = ((0, height - len(weights)), (0, 0)), params["row_smoothing"]
        graph = type(graph)(np.pad(neighbors, widths), strength * np.pad(weights, widths))
    data = Data(block.labels, block.c, block.reg, 0.0, graph, trained=old[:2], ridges=ridges)
    x0 = (np.zeros((height, len(old.V)), old.V.dtype),)
    end = solve(problem_for(data, old.biases), x0, tol=params["tol"], max_steps=params["max_steps"])
    return np.asarray(end.x[0]), float(end.objective), int(end.steps), int(end.status)


def _links(fitted: Fitted, table: Interactions, similarity: Any) -> Any:
    from iadmmn_jax.lmf._graph import as_similarity, nearest

    shape = table.shape[0], len(fitted.predictor.U)
    matrix = as_similarity("similarity", similarity, table.row_labels, fitted.row_labels, shape)
    assert matrix is not None
    return nearest(matrix, fitted.settings["neighbors"], np.diff(fitted.known.indptr) > 0)


def fold_in(fitted: Fitted, table: Interactions, similarity: Any) -> Fitted:
    old, count, n = fitted.predictor, table.shape[0], fitted.known.shape[1]
    places = column_places(fitted, table)
    graph = None if similarity is None else _links(fitted, table, similarity)
    heights = [h for h in _HEIGHTS if h * n <= _MOST_CELLS] or _HEIGHTS[:1]
    few = count <= _FEW and graph is None
    height = count if few else next((h for h in heights if h >= count), heights[-1])

    known, results, without_zero = [], [], 0
    for start in range(0, count, height):
        block = _block(fitted, table, places, start, start + height)
        results.append(
            _one_by_one(fitted, block) if few else _together(fitted, block, graph, start)
        )
        known.append(sparse.csr_array(block.labels == 1))
        without_zero += np.sum((block.labels == 1).any(1) & (block.labels != 0).all(1))
    if without_zero:
        warnings.warn(
            f"{without_zero} new row(s) have no 0, as columns that are not given count as missing, "
            "and so rank poorly; pass a list of liked labels, or a row with all the columns",
            stacklevel=3,
        )
    parts, objectives, steps, statuses = zip(*results, strict=True)
    U, ones = np.concatenate(parts)[:count], sparse.vstack(known, "csr")[:count]
    if graph is not None:
        from iadmmn_jax.lmf._graph import borrow

        U = borrow(U, np.diff(ones.indptr), graph, old.U)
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
