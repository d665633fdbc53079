"""The data of a fit, with the estimator's checked settings."""

import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from iadmmn_jax._util import _checks
from iadmmn_jax._util._trees import Blocks, tmap
from iadmmn_jax.lmf._graph import Graph, as_similarity, fill_in, laplacian_graph
from iadmmn_jax.lmf._inputs import as_interactions
from iadmmn_jax.lmf._predictor import Predictor
from iadmmn_jax.lmf._settings import DEFAULTS, left_open
from iadmmn_jax.problems._logistic_mf import logistic_mf_start, settings
from iadmmn_jax.tables._table import MISSING, Interactions


def check_settings(params: dict[str, Any]) -> None:
    chosen = left_open(params)
    if chosen and params["negatives"] is not None:
        raise ValueError("auto fits every entry, in little memory; leave out negatives")
    params = params | {name: DEFAULTS[name] for name in chosen}
    for name in ("rank", "n_starts", "neighbors", "max_steps"):
        _checks.count(name, params[name])
    _checks.count("seed", params["seed"], least=0)
    _checks.choice("biases", params["biases"], (False, True))
    _checks.choice("confidence", params["confidence"], (None, "linear", "log"))
    for name in ("row_smoothing", "col_smoothing", "count_power", "negatives", "tol", "bias_reg"):
        if params[name] is not None or DEFAULTS[name] is not None:
            _checks.scalar(name, params[name])
            _checks.nonnegative(name, params[name])
    settings(params["c"], params["reg"])


def is_even(params: dict[str, Any]) -> bool:
    """Whether there is one weight for all ones, and one ridge for each block."""
    return all(params[name] == DEFAULTS[name] for name in ("bias_reg", "count_power", "confidence"))


class Task(NamedTuple):
    table: Interactions
    row_similarity: np.ndarray | None
    column_similarity: np.ndarray | None
    params: dict[str, Any]
    # For a table too large for a mask: an entry is held out if its row and column have equal keys.
    fold_keys: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(cls, params: dict[str, Any], Y: Any, mask: Any, rows: Any, columns: Any) -> "Task":
        check_settings(params)
        table = as_interactions(Y, mask, params["confidence"])
        (m, n), down, across = table.shape, table.row_labels, table.column_labels
        if table.unlisted == MISSING and not len(table.values):
            raise ValueError("Y has no observed entry")
        rows = as_similarity("row_similarity", rows, down, down, (m, m))
        columns = as_similarity("col_similarity", columns, across, across, (n, n))
        return cls(table, rows, columns, params)

    def with_settings(self, **changes: Any) -> "Task":
        return self._replace(params=self.params | changes)

    @property
    def width(self) -> int:
        return self.params["rank"] + self.params["biases"]

    @property
    def is_even(self) -> bool:
        return is_even(self.params)

    def graphs(self) -> tuple[Graph | None, Graph | None]:
        count = self.params["neighbors"]
        return (
            laplacian_graph(self.row_similarity, count, self.params["row_smoothing"]),
            laplacian_graph(self.column_similarity, count, self.params["col_smoothing"]),
        )

    def first_factors(self, start: int) -> Blocks:
        keys = jax.random.split(jax.random.key(self.params["seed"]), self.params["n_starts"])
        return tmap(np.asarray, logistic_mf_start(keys[start], self.table.shape, self.width))

    def filled_in(self, x: Blocks, table: Interactions) -> Predictor:
        """The factors of a fit to `table`; what has no known 1 borrows from its neighbours."""
        (U, V), (rows, columns), count = x, table.positives, self.params["neighbors"]
        U = fill_in(U, np.bincount(rows, minlength=len(U)), self.row_similarity, count)
        V = fill_in(V.T, np.bincount(columns, minlength=len(V.T)), self.column_similarity, count).T
        return Predictor.of(U, V, self.params["biases"])

    def predictor(self, x: Blocks, table: Interactions, c: float) -> Predictor:
        """`filled_in`, and raised where its ones are likely to be among the missing entries."""
        predictor = self.filled_in(x, table)
        if self.params["negatives"] is not None:
            return predictor
        if table.unlisted == MISSING:
            return predictor.lifted(table.dense(), c)
        if (table.values == MISSING).any():
            entries = table.values, (table.rows, table.columns)
            return predictor.lifted(sparse.csr_array(entries, shape=table.shape), c)
        return predictor

    def summary(self) -> dict[str, Any]:
        """All that decides the result, as JSON values."""
        table, digest = self.table, hashlib.sha256()
        parts = (table.rows, table.columns, table.values, table.unlisted, table.counts)
        for part in jax.tree.leaves((parts, self.row_similarity, self.column_similarity)):
            digest.update(np.ascontiguousarray(part).data)
        chosen = {k: np.asarray(v).tolist() for k, v in self.params.items() if k != "distribute"}
        return {"shape": list(table.shape), **chosen, "data": digest.hexdigest()[:16]}
