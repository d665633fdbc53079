"""Cross-validation. All folds and settings run as a `vmap` batch."""

import functools
import itertools
import threading
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from tqdm import tqdm

from iadmmn_jax._engine._multistart import cores
from iadmmn_jax._engine._solve import solve
from iadmmn_jax._tracing._compile import tuned_jit
from iadmmn_jax._util import _checks
from iadmmn_jax._util._trees import Blocks, tmap
from iadmmn_jax.problems._logistic_mf import settings
from iadmmn_jax.tables._table import MISSING, Interactions

from . import _metrics
from ._objective import Data, problem_for
from .fitting import _memory
from .fitting._driver import in_threads
from .fitting._fit import Task

_BATCH_BYTES = 2**30


@functools.partial(tuned_jit, static=1)
def _fit_batch(biases: bool, data: Data, assignment: Array, jobs: Any, limits: Any) -> Any:
    def fit(fold: Array, numbers: Array, x0: Blocks) -> Any:
        labels = jnp.where(assignment == fold, jnp.int8(MISSING), data.labels)
        held = data._replace(labels=labels, c=numbers[0], lambda_d=numbers[1], lambda_t=numbers[2])
        solution = solve(problem_for(held, biases), x0, tol=limits[0], max_steps=limits[1])
        return solution.x, solution.objective

    return jax.vmap(fit)(*jobs)


def _assign(labels: np.ndarray, over: str, folds: int, rng: np.random.Generator) -> np.ndarray:
    """The fold of each entry; -1 for one that is not observed."""
    observed = labels != MISSING
    units = {"pairs": observed, "rows": observed.any(1)[:, None], "columns": observed.any(0)}[over]
    if folds > units.sum():
        raise ValueError(f"folds is {folds}, but there are only {units.sum()} observed {over}")
    numbers = np.full(units.shape, -1, np.int32)
    numbers[units] = rng.permutation(units.sum()) % folds
    return np.where(observed, numbers, np.int32(-1))


def _grid(task: Task, c: Sequence[Any] | None, reg: Sequence[Any] | None) -> list[tuple[Any, Any]]:
    options = []
    for name, values in (("c", c), ("reg", reg)):
        values = [task.params[name]] if values is None else values
        options.append(list(values) if np.iterable(values) else [values])
        if not options[-1]:
            raise ValueError(f"{name} must hold at least one value to try")
    return list(itertools.product(*options))


def _score(task: Task, x: Blocks, c: float, held: np.ndarray, over: str, k: int) -> Any:
    labels = task.table.dense()
    training = Interactions.from_dense(np.where(held, np.int8(MISSING), labels))
    truth, scores = labels == 1, task.predictor(x, training, c).logits()
    lists = (truth.T, scores.T, held.T) if over == "columns" else (truth, scores, held)
    pairs = truth[held], scores[held]
    return _metrics.average_precision(*pairs), _metrics.auc(*pairs), _metrics.ndcg(*lists, k)


def cross_validate(
    task: Task, over: str, folds: int, repeats: int, k: int, c: Any, reg: Any, progress: bool
) -> pd.DataFrame:
    _checks.choice("over", over, ("pairs", "rows", "columns"))
    for name, value, least in (("folds", folds, 2), ("repeats", repeats, 1), ("k", k, 1)):
        _checks.count(name, value, least)
    params, grid = task.params, _grid(task, c, reg)
    if params["negatives"] is not None:
        raise ValueError("evaluation scores every entry, so it cannot be combined with negatives")
    numbers = np.array([settings(*point) for point in grid], jnp.result_type(float))
    each = 2 * _memory.dense_bytes(*task.table.shape, task.width, numbers.itemsize)
    _memory.require(each, "cross-validation", "evaluate on a sample of the rows")

    labels, rng = task.table.dense(), np.random.default_rng(params["seed"])
    if not (labels == 1).any():
        raise ValueError("Y has no 1, so there is nothing to rank")
    data = Data(labels, None, None, None, *task.graphs())
    starts = [task.first_factors(start) for start in range(params["n_starts"])]
    jobs = list(itertools.product(range(len(grid)), range(folds), range(len(starts))))
    workers = cores() if jax.default_backend() == "cpu" and each < _BATCH_BYTES else 1
    size = max(1, min(-(-len(jobs) // workers), _BATCH_BYTES // workers // each))
    batches = [(jobs[at : at + size] + jobs[-1:] * size)[:size] for at in range(0, len(jobs), size)]

    scores = np.empty((len(grid), repeats, folds, 3))
    with tqdm(total=repeats * len(batches), unit="batch", disable=not progress) as bar:

        def run(assignment: np.ndarray, batch: Any) -> Any:
            points, held, first = map(np.array, zip(*batch, strict=True))
            x0 = tmap(lambda *factors: np.stack(factors), *(starts[s] for s in first))
            limits = params["tol"], params["max_steps"]
            inputs = data, assignment, (held, numbers[points], x0), limits
            result = tmap(np.asarray, _fit_batch(bool(params["biases"]), *inputs))
            bar.update()
            return result

        for repeat in range(repeats):
            assignment = _assign(labels, over, folds, rng)
            parts = in_threads(
                functools.partial(run, assignment), batches, workers, threading.Event()
            )
            (U, V), objectives = tmap(lambda *arrays: np.concatenate(arrays), *parts)
            for at in range(0, len(jobs), len(starts)):
                best = at + np.argmin(np.nan_to_num(objectives[at : at + len(starts)], nan=np.inf))
                point, fold, _ = jobs[at]
                x, held = (U[best], V[best]), assignment == fold
                scores[point, repeat, fold] = _score(task, x, grid[point][0], held, over, k)

    table = pd.DataFrame(grid, columns=["c", "reg"])
    for column, name in enumerate(("average_precision", "auc", "ndcg")):
        values = pd.DataFrame(scores[..., column].reshape(len(grid), -1))
        table[name], table[f"{name}_std"] = values.mean(axis=1), values.std(axis=1)
    return table.sort_values("average_precision", ascending=False, kind="stable", ignore_index=True)
