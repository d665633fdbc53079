"""From a task to a fitted model: the search, the fit, and what is left of an unfinished one."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from iadmmn_jax._engine._status import Status
from iadmmn_jax._util._trees import Blocks
from iadmmn_jax.tables._table import Interactions

from ._growth import start_on
from ._settings import left_open
from .fitting import _fit
from .fitting._deadline import NEVER, Deadline
from .fitting._placement import Placement
from .fitting._task import Task
from .selection._choice import Choice, Chooser
from .selection._holdout import marked
from .storage._checkpoint import Checkpoint, StartRecord
from .storage._model_file import Fitted

Adopt = Callable[[Fitted], object]

_FURTHER_TOL = 0.02  # from fitted factors, the ranking has settled by then
_NO_ZEROS = (
    "the table holds no 0, so the fit will predict 1 everywhere. An empty cell is missing: if it "
    "means absence, write 0 there, as pandas' fillna(0) does. If the values are graded, raise the "
    "threshold"
)


def _fitted(task: Task, saved: Checkpoint, best: StartRecord) -> Fitted:
    assert best.factors is not None
    table, (U, V) = task.table, map(np.asarray, best.factors)
    records = (saved.running.get(k, record) for k, record in enumerate(saved.starts))
    return Fitted(
        params={**task.params, "distribute": None},
        predictor=task.predictor((U[: table.shape[0]], V), table, task.params["c"]),
        known=marked(table, table.values == 1),
        row_labels=table.row_labels,
        col_labels=table.column_labels,
        objective=best.objective,
        status=Status.MAX_STEPS if best.status is None else best.status,
        steps=best.steps,
        curves=[record.curve for record in records if record.curve] or [best.curve],
        pair_names=table.pair_names,
    )


def train(
    task: Task,
    saved: Checkpoint,
    adopt: Adopt,
    progress: bool,
    deadline: Deadline,
    near: Blocks | None = None,
) -> None:
    """`adopt` gets the model; after Ctrl-C, the best so far, if there is one."""
    if not task.table.has_zeros:
        warnings.warn(_NO_ZEROS, stacklevel=3)
    chooser, choice = Chooser(task, saved, deadline), None

    def finish(choice: Choice, best: StartRecord) -> None:
        fitted = _fitted(task._replace(params=choice.params), saved, best)
        adopt(dataclasses.replace(fitted, chosen=tuple(left_open(task.params))))

    try:
        choice = chooser.choose(progress, aloud=True)
        chosen = task._replace(params=choice.params)
        best = _fit.fit(chosen, saved, progress, near or choice.near, deadline)
    except KeyboardInterrupt:
        if choice := choice or chooser.so_far():
            last = saved.best_so_far() or StartRecord(choice.near, ((0, math.inf),))
            if last.factors is not None:
                finish(choice, dataclasses.replace(last, status=None))
        raise
    finish(choice, best)
    if best.status is None:
        warnings.warn("the fit reached max_time; this is its best model so far", stacklevel=3)
    elif best.status != Status.CONVERGED and task.params["tol"] != 0:
        warnings.warn(f"the fit did not converge. {Status(best.status).message}", stacklevel=3)


def train_further(
    old: Fitted,
    table: Interactions,
    similarities: tuple[Any, Any],
    distribute: str | None,
    adopt: Adopt,
    progress: bool,
) -> None:
    """On a `table` that holds the old model's, with that model's settings."""
    tol = max(old.settings["tol"] or 0, _FURTHER_TOL)
    params = old.settings | {"tol": tol, "n_starts": 1, "distribute": distribute}
    task = Task.of(params, table, None, *similarities)
    kept: Any = {"params": old.params, "chosen": old.chosen, "pair_names": old.pair_names}
    saved = _fit.open_checkpoint(task, Placement.of(distribute))
    near = start_on(old, table, jnp.result_type(float))
    train(task, saved, lambda new: adopt(dataclasses.replace(new, **kept)), progress, NEVER, near)
