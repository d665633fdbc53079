"""Cross-validation. Each fold is a whole fit, with its own search for the settings left open."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from iadmmn_jax._util import _checks
from iadmmn_jax.lmf._predictor import Predictor
from iadmmn_jax.lmf.fitting import _fit
from iadmmn_jax.lmf.fitting._placement import Placement
from iadmmn_jax.lmf.fitting._representations import is_large
from iadmmn_jax.lmf.fitting._task import Task, check_settings

from . import _folds
from ._choice import Chooser


def _grid(task: Task, c: Sequence[Any] | None, reg: Sequence[Any] | None) -> list[tuple[Any, Any]]:
    options = []
    for name, values in (("c", c), ("reg", reg)):
        values = [task.params[name]] if values is None else values
        several = np.iterable(values) and not isinstance(values, str)
        options.append(list(values) if several else [values])
        if not options[-1]:
            raise ValueError(f"{name} must hold at least one value to try")
    return list(itertools.product(*options))


def _fitted(task: Task) -> Predictor:
    saved = _fit.open_checkpoint(task, Placement.of(None))
    params, near = Chooser(task, saved).choose()
    task = task._replace(params=params)
    factors = _fit.fit(task, saved, False, near).factors
    assert factors is not None
    return task.predictor(factors, task.table, params["c"])


def cross_validate(
    task: Task, over: str, folds: int, repeats: int, k: int, c: Any, reg: Any, progress: bool
) -> pd.DataFrame:
    _checks.choice("over", over, ("pairs", "rows", "columns"))
    for name, value, least in (("folds", folds, 2), ("repeats", repeats, 1), ("k", k, 1)):
        _checks.count(name, value, least)
    grid = _grid(task, c, reg)
    if task.params["negatives"] is not None:
        raise ValueError("evaluation scores every entry, so it cannot be combined with negatives")
    for c, reg in grid:
        check_settings(task.params | {"c": c, "reg": reg})
    if not (task.table.values == 1).any():
        raise ValueError("Y has no 1, so there is nothing to rank")

    rng, deal = (
        np.random.default_rng(task.params["seed"]),
        _folds.by_groups if is_large(task) else _folds.by_entries,
    )
    scores = np.empty((len(grid), repeats * folds, 3))
    with tqdm(total=scores[..., 0].size, unit="fit", disable=not progress) as bar:
        every = (fold for _ in range(repeats) for fold in deal(task, over, folds, k, rng))
        for fold, (training, score) in enumerate(every):
            for point, (c, reg) in enumerate(grid):
                scores[point, fold] = score(_fitted(training.with_settings(c=c, reg=reg)))
                bar.update()

    table = pd.DataFrame(grid, columns=["c", "reg"])
    for column, name in enumerate(("average_precision", "auc", "ndcg")):
        values = pd.DataFrame(scores[..., column])
        table[name], table[f"{name}_std"] = values.mean(axis=1), values.std(axis=1)
    return table.sort_values("average_precision", ascending=False, kind="stable", ignore_index=True)
