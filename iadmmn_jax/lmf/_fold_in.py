"""Factors for new rows, with the columns' factors held fixed."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from iadmmn_jax._engine._solve import solve
from iadmmn_jax.problems._logistic_mf import settings
from iadmmn_jax.tables._table import MISSING, Interactions

from ._graph import as_similarity, borrow, nearest
from ._inputs import positions
from ._objective import Data, problem_for
from .storage._model_file import Fitted


def _labels_in_order(fitted: Fitted, table: Interactions) -> np.ndarray:
    n = fitted.known.shape[1]
    if table.column_labels is None or fitted.col_labels is None:
        if table.shape[1] != n:
            raise ValueError(f"Y has {table.shape[1]} columns, but the model has {n}")
        return table.dense()
    labels = np.full((table.shape[0], n), MISSING, np.int8)
    labels[:, positions("the model", table.column_labels, fitted.col_labels)] = table.dense()
    return labels


def fold_in(fitted: Fitted, table: Interactions, similarity: Any) -> Fitted:
    params, labels = fitted.params, _labels_in_order(fitted, table)
    old = fitted.predictor
    shape = len(labels), len(old.U)
    similarity = as_similarity("similarity", similarity, table.row_labels, fitted.row_labels, shape)
    data = Data(labels, *settings(params["c"], params["reg"]), trained=(old.U, old.V))
    if params["negatives"] is not None and table.unlisted == 0:
        # The fit saw only a sample of the zeros. Weigh them alike, by scaling the rest up.
        ones, cells = fitted.known.nnz, np.prod(fitted.known.shape, dtype=float)
        seen = min(params["negatives"] * ones / max(cells - ones, 1), 1) or 1.0
        data = data._replace(c=float(data.c / seen), lambda_d=float(data.lambda_d / seen))
    if similarity is not None:
        graph = nearest(similarity, params["neighbors"], np.diff(fitted.known.indptr) > 0)
        data = data._replace(
            row_graph=graph._replace(weights=params["row_smoothing"] * graph.weights)
        )

    start = (np.zeros((len(labels), len(old.V)), old.V.dtype),)
    problem = problem_for(data, params["biases"])
    solution = solve(problem, start, tol=params["tol"], max_steps=params["max_steps"])
    U, objective, steps = np.asarray(solution.x[0]), float(solution.objective), int(solution.steps)
    if similarity is not None:
        U = borrow(U, (labels == 1).sum(1), graph, old.U)
    return dataclasses.replace(
        fitted,
        predictor=old._replace(U=U, row_lift=np.zeros(len(U), U.dtype)),
        known=sparse.csr_array(labels == 1),
        row_labels=table.row_labels,
        objective=objective,
        status=int(solution.status),
        steps=steps,
        curves=[[(steps, objective)]],
    )
