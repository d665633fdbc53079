"""Cross-validation. The folds and settings of a small, plain fit run as a `vmap` batch."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from tqdm import tqdm

from iadmmn_jax._engine._solve import solve
from iadmmn_jax._tracing._compile import tuned_jit
from iadmmn_jax._util import _checks, _memory
from iadmmn_jax._util._hardware import on_cpu
from iadmmn_jax._util._threads import cores, in_threads
from iadmmn_jax._util._trees import Blocks, tmap
from iadmmn_jax.lmf._objective import Data, problem_for
from iadmmn_jax.lmf._predictor import Predictor
from iadmmn_jax.lmf._settings import left_open
from iadmmn_jax.lmf.fitting import _fit
from iadmmn_jax.lmf.fitting._placement import Placement
from iadmmn_jax.lmf.fitting._representations import is_large
from iadmmn_jax.lmf.fitting._task import Task, check_settings
from iadmmn_jax.lmf.selection import _metrics
from iadmmn_jax.problems._logistic_mf import settings
from iadmmn_jax.tables._table import MISSING

from . import _large_folds
from ._choice import Chooser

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
        several = np.iterable(values) and not isinstance(values, str)
        options.append(list(values) if several else [values])
        if not options[-1]:
            raise ValueError(f"{name} must hold at least one value to try")
    return list(itertools.product(*options))


def _score(predictor: Predictor, labels: np.ndarray, held: np.ndarray, over: str, k: int) -> Any:
    truth, scores = labels == 1, predictor.logits()
    lists = (truth.T, scores.T, held.T) if over == "columns" else (truth, scores, held)
    of_ones, of_zeros = scores[held & truth], scores[held & ~truth]
    return *_metrics.precision_and_auc(of_ones, [of_zeros]), _metrics.ndcg(*lists, k)


class Plan(NamedTuple):
    over: str
    folds: int
    repeats: int
    k: int
    grid: list[tuple[Any, Any]]  # of c and reg
    progress: bool

    def blank_scores(self) -> np.ndarray:
        return np.empty((len(self.grid), self.repeats, self.folds, 3))


def _batch_member_bytes(task: Task) -> int:
    return 2 * _memory.dense_bytes(*task.table.shape, task.width, jnp.result_type(float).itemsize)


def _in_batches(task: Task, plan: Plan) -> np.ndarray:
    params, grid, each = task.params, plan.grid, _batch_member_bytes(task)
    numbers = np.array([settings(*point) for point in grid], jnp.result_type(float))
    labels, rng = task.table.dense(), np.random.default_rng(params["seed"])
    data = Data(labels, None, None, None, *task.graphs())
    starts = [task.first_factors(start) for start in range(params["n_starts"])]
    jobs = list(itertools.product(range(len(grid)), range(plan.folds), range(len(starts))))
    workers = cores() if on_cpu() and each < _BATCH_BYTES else 1
    size = max(1, min(-(-len(jobs) // workers), _BATCH_BYTES // workers // each))
    batches = [(jobs[at : at + size] + jobs[-1:] * size)[:size] for at in range(0, len(jobs), size)]

    scores = plan.blank_scores()
    with tqdm(total=plan.repeats * len(batches), unit="batch", disable=not plan.progress) as bar:

        def run(assignment: np.ndarray, batch: Any) -> Any:
            points, held, first = map(np.array, zip(*batch, strict=True))
            x0 = tmap(lambda *factors: np.stack(factors), *(starts[s] for s in first))
            limits = params["tol"], params["max_steps"]
            inputs = data, assignment, (held, numbers[points], x0), limits
            result = tmap(np.asarray, _fit_batch(bool(params["biases"]), *inputs))
            bar.update()
            return result

        for repeat in range(plan.repeats):
            assignment = _assign(labels, plan.over, plan.folds, rng)
            parts = in_threads(functools.partial(run, assignment), batches, workers)
            (U, V), objectives = tmap(lambda *arrays: np.concatenate(arrays), *parts)
            for at in range(0, len(jobs), len(starts)):
                best = at + np.argmin(np.nan_to_num(objectives[at : at + len(starts)], nan=np.inf))
                point, fold, _ = jobs[at]
                x, held = (U[best], V[best]), assignment == fold
                predictor = task.predictor(x, task.table.hiding(held), grid[point][0])
                scores[point, repeat, fold] = _score(predictor, labels, held, plan.over, plan.k)
    return scores


def _fitted(task: Task) -> Predictor:
    saved = _fit.open_checkpoint(task, Placement.of(None))
    params, near = Chooser(task, saved).choose()
    task = task._replace(params=params)
    factors = _fit.fit(task, saved, False, near).factors
    assert factors is not None
    return task.predictor(factors, task.table, params["c"])


def _masked_folds(task: Task, plan: Plan, rng: np.random.Generator) -> Iterator[tuple[Task, Any]]:
    """For each fold, the task without it, and the function that scores a predictor on it."""
    labels = task.table.dense()
    assignment = _assign(labels, plan.over, plan.folds, rng)
    for held in (assignment == fold for fold in range(plan.folds)):
        score = functools.partial(_score, labels=labels, held=held, over=plan.over, k=plan.k)
        yield task._replace(table=task.table.hiding(held)), score


def _one_by_one(task: Task, plan: Plan) -> np.ndarray:
    """Each fold is a whole fit, with a search of its own for the settings that are left open."""
    rng, scores = np.random.default_rng(task.params["seed"]), plan.blank_scores()
    with tqdm(total=scores[..., 0].size, unit="fit", disable=not plan.progress) as bar:
        for repeat in range(plan.repeats):
            folds = (
                _large_folds.folds(task, plan.over, plan.folds, plan.k, rng)
                if is_large(task)
                else _masked_folds(task, plan, rng)
            )
            for fold, (training, score) in enumerate(folds):
                for point, (c, reg) in enumerate(plan.grid):
                    predictor = _fitted(training.with_settings(c=c, reg=reg))
                    scores[point, repeat, fold] = score(predictor)
                    bar.update()
    return scores


def cross_validate(
    task: Task, over: str, folds: int, repeats: int, k: int, c: Any, reg: Any, progress: bool
) -> pd.DataFrame:
    _checks.choice("over", over, ("pairs", "rows", "columns"))
    for name, value, least in (("folds", folds, 2), ("repeats", repeats, 1), ("k", k, 1)):
        _checks.count(name, value, least)
    plan = Plan(over, folds, repeats, k, _grid(task, c, reg), progress)
    if task.params["negatives"] is not None:
        raise ValueError("evaluation scores every entry, so it cannot be combined with negatives")
    points = [task.params | {"c": c, "reg": reg} for c, reg in plan.grid]
    for params in points:
        check_settings(params)
    if not (task.table.values == 1).any():
        raise ValueError("Y has no 1, so there is nothing to rank")
    plain = task.is_even and not any(map(left_open, points)) and not is_large(task)
    batched = plain and _batch_member_bytes(task) <= _memory.available()
    scores = (_in_batches if batched else _one_by_one)(task, plan)

    table = pd.DataFrame(plan.grid, columns=["c", "reg"])
    for column, name in enumerate(("average_precision", "auc", "ndcg")):
        values = pd.DataFrame(scores[..., column].reshape(len(plan.grid), -1))
        table[name], table[f"{name}_std"] = values.mean(axis=1), values.std(axis=1)
    return table.sort_values("average_precision", ascending=False, kind="stable", ignore_index=True)
