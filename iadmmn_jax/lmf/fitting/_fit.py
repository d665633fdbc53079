"""From checked inputs and settings to fitted factors."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from iadmmn_jax._engine._multistart import cores
from iadmmn_jax._util import _checks
from iadmmn_jax._util._trees import Blocks, tmap
from iadmmn_jax.lmf._graph import Graph, as_similarity, fill_in, laplacian_graph
from iadmmn_jax.lmf._inputs import as_interactions
from iadmmn_jax.lmf._objective import Data, problem_for
from iadmmn_jax.lmf._predictor import Predictor
from iadmmn_jax.lmf.storage import _archive
from iadmmn_jax.lmf.storage._checkpoint import Checkpoint
from iadmmn_jax.problems._logistic_entries import sample_unlisted
from iadmmn_jax.problems._logistic_mf import logistic_mf_start, settings
from iadmmn_jax.tables._table import MISSING, Interactions

from . import _memory
from ._driver import Driver
from ._placement import Placement

_SMALL_FIT = 2**28  # bytes; XLA spreads a larger fit over the cores well enough by itself


class Task(NamedTuple):
    """The data of a fit, with the estimator's checked settings."""

    table: Interactions
    row_similarity: np.ndarray | None
    column_similarity: np.ndarray | None
    params: dict[str, Any]

    @classmethod
    def of(cls, params: dict[str, Any], Y: Any, mask: Any, rows: Any, columns: Any) -> "Task":
        for name in ("rank", "n_starts", "neighbors", "max_steps"):
            _checks.count(name, params[name])
        _checks.count("seed", params["seed"], least=0)
        _checks.choice("biases", params["biases"], (False, True))
        for name in ("row_smoothing", "col_smoothing", "negatives", "tol"):
            if params[name] is not None or name.endswith("smoothing"):
                _checks.scalar(name, params[name])
                _checks.nonnegative(name, params[name])
        settings(params["c"], params["reg"])
        table = as_interactions(Y, mask)
        (m, n), down, across = table.shape, table.row_labels, table.column_labels
        if table.unlisted == MISSING and not len(table.values):
            raise ValueError("Y has no observed entry")
        rows = as_similarity("row_similarity", rows, down, down, (m, m))
        columns = as_similarity("col_similarity", columns, across, across, (n, n))
        return cls(table, rows, columns, params)

    @property
    def width(self) -> int:
        return self.params["rank"] + self.params["biases"]

    def graphs(self) -> tuple[Graph | None, Graph | None]:
        count = self.params["neighbors"]
        return (
            laplacian_graph(self.row_similarity, count, self.params["row_smoothing"]),
            laplacian_graph(self.column_similarity, count, self.params["col_smoothing"]),
        )

    def first_factors(self, start: int) -> Blocks:
        keys = jax.random.split(jax.random.key(self.params["seed"]), self.params["n_starts"])
        return tmap(np.asarray, logistic_mf_start(keys[start], self.table.shape, self.width))

    def predictor(self, x: Blocks, table: Interactions, c: float) -> Predictor:
        """The factors of a fit to `table`, with help for what has no known interaction."""
        (U, V), (rows, columns), count = x, table.positives, self.params["neighbors"]
        U = fill_in(U, np.bincount(rows, minlength=len(U)), self.row_similarity, count)
        V = fill_in(V.T, np.bincount(columns, minlength=len(V.T)), self.column_similarity, count).T
        predictor = Predictor.of(U, V, self.params["biases"])
        gaps = table.unlisted == MISSING or (table.values == MISSING).any()
        dense = self.params["negatives"] is None
        return predictor.lifted(table.dense(), c) if gaps and dense else predictor

    def summary(self) -> dict[str, Any]:
        """All that decides the result, as JSON values."""
        table, digest = self.table, hashlib.sha256()
        parts = (table.rows, table.columns, table.values, table.unlisted)
        for part in jax.tree.leaves((parts, self.row_similarity, self.column_similarity)):
            digest.update(np.ascontiguousarray(part).data)
        chosen = {k: np.asarray(v).tolist() for k, v in self.params.items() if k != "distribute"}
        return {"shape": list(table.shape), **chosen, "data": digest.hexdigest()[:16]}


def _sampled(task: Task) -> int:
    table = task.table
    wanted = round(task.params["negatives"] * np.count_nonzero(table.values == 1))
    return 0 if table.unlisted == MISSING else min(wanted, table.shape[0] * table.shape[1])


def _bytes_needed(task: Task, placement: Placement) -> int:
    (m, n), itemsize = task.table.shape, jnp.result_type(float).itemsize
    job = f"a fit of {m:,} by {n:,} at rank {task.params['rank']}"
    if task.params["negatives"] is None:
        needed = _memory.dense_bytes(-(-m // placement.shards), n, task.width, itemsize)
        remedy = "fit only the listed entries and a sample of zeros (negatives=5, --negatives 5)"
    else:
        entries = (len(task.table.values) + _sampled(task)) // placement.shards
        needed = _memory.listed_bytes(entries, m, n, task.width, itemsize)
        remedy = "sample fewer negatives"
    _memory.require(needed, job, f"{remedy}, lower the rank, or distribute it over more machines")
    return needed


def _data(task: Task, placement: Placement) -> Data:
    table, (row_graph, column_graph) = task.table, task.graphs()
    numbers = settings(task.params["c"], task.params["reg"])
    if task.params["negatives"] is None:
        labels = placement.by_rows(table.shape, table.dense)
        return Data(labels, *numbers, tmap(placement.split, row_graph), column_graph)
    count = _sampled(task)
    more = sample_unlisted(table.rows, table.columns, table.shape, count, task.params["seed"])
    rows, columns = (
        placement.split(np.concatenate(pair).astype(np.int32))
        for pair in zip((table.rows, table.columns), more, strict=True)
    )
    labels = placement.split(np.pad(table.values, (0, len(more[0]))), MISSING)
    return Data(labels, *numbers, tmap(placement.split, row_graph), column_graph, (rows, columns))


def fit(
    task: Task, placement: Placement, checkpoint: str | Path | None, resume: bool, progress: bool
) -> Checkpoint:
    params, (m, n) = task.params, task.table.shape
    if resume and checkpoint is None:
        raise ValueError("resume needs the path of a checkpoint")
    summary = task.summary()
    placement.agree({**summary, "resume": resume})
    needed = _bytes_needed(task, placement)
    saved = Checkpoint(params["n_starts"], summary, checkpoint, placement)
    if checkpoint is not None and placement.writes:
        _archive.check_writable(checkpoint)
    if resume:
        saved.load()
    saved.save()

    data = _data(task, placement)
    problem = problem_for(data, params["biases"])
    shared = jax.default_backend() == "cpu" and placement.mesh is None and needed < _SMALL_FIT
    driver = Driver(
        problems=[jax.device_put(problem, device) for device in placement.devices] or [problem],
        first_factors=task.first_factors,
        place=lambda x: x if placement.mesh is None else (placement.split(x[0]), x[1]),
        rows=m,
        work=task.width * (m * n if data.entries is None else 200 * data.labels.size),
        tol=params["tol"],
        max_steps=params["max_steps"],
        checkpoint=saved,
    )
    driver.run(max(len(placement.devices), cores() if shared else 1), progress)
    return saved
