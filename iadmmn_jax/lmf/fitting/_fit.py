"""From a task with all its settings to fitted factors."""

import dataclasses
from pathlib import Path

import jax

from iadmmn_jax._util._hardware import on_cpu
from iadmmn_jax._util._threads import cores
from iadmmn_jax._util._trees import Blocks
from iadmmn_jax.lmf._objective import problem_for
from iadmmn_jax.lmf.storage import _archive
from iadmmn_jax.lmf.storage._checkpoint import Checkpoint, StartRecord

from ._deadline import NEVER, Deadline
from ._driver import Driver
from ._placement import Placement
from ._representations import (
    Representation,
    data_of,
    is_mostly_observed,
    representation_of,
    require_memory,
)
from ._task import Task

_SMALL_FIT = 2**28  # bytes; XLA spreads a larger fit over the cores well enough by itself
_USUAL_STEPS, _USUAL_LOOSE_STEPS, _LOOSE = (100, 1000), (20, 200), 1e-3  # by the tolerance
_LEAST_WORK = 1e9  # multiplications in h, from which a fit says how long it will take


def open_checkpoint(
    task: Task, placement: Placement, path: str | Path | None = None, resume: bool = False
) -> Checkpoint:
    if resume and path is None:
        raise ValueError("resume needs the path of a checkpoint")
    summary = task.summary()
    placement.agree({**summary, "resume": resume})
    saved = Checkpoint(task.params["n_starts"], summary, path, placement)
    if path is not None and placement.writes:
        _archive.check_writable(path)
    if resume:
        saved.load()
    return saved


def fit(
    task: Task,
    saved: Checkpoint,
    progress: bool,
    near: Blocks | None = None,
    deadline: Deadline = NEVER,
) -> StartRecord:
    """The best start's record, with no status if the time ran out first.

    The first start begins at `near`, if that is given.
    """
    params, (m, n), placement = task.params, task.table.shape, saved.placement
    warm = near is not None and params["negatives"] is None
    representation = Representation.TILED if warm else representation_of(task, placement)
    needed = require_memory(task, representation, placement)
    saved.save()

    data = data_of(task, representation, placement)
    problem = problem_for(
        data, params["biases"], representation is Representation.LISTED or is_mostly_observed(task)
    )
    work = task.width * (
        200 * data.labels.size if representation is Representation.LISTED else m * n
    )
    usual = _USUAL_LOOSE_STEPS if (params["tol"] or 0) > _LOOSE else _USUAL_STEPS
    least, most = (min(k, params["max_steps"]) * params["n_starts"] for k in usual)
    foretold = (
        representation is Representation.TILED and task.fold_keys is None and placement.writes
    )
    driver = Driver(
        problems=[jax.device_put(problem, device) for device in placement.devices] or [problem],
        first_factors=lambda start: task.first_factors(start) if start or not near else near,
        tiled=representation is Representation.TILED,
        rows=m,
        work=work,
        tol=params["tol"],
        max_steps=params["max_steps"],
        checkpoint=saved,
        deadline=deadline,
        usual_steps=(least, most) if foretold and work >= _LEAST_WORK else None,
    )
    small = needed < _SMALL_FIT and representation is not Representation.TILED
    shared = on_cpu() and placement.mesh is None and small
    driver.run(max(len(placement.devices), cores() if shared else 1), progress)
    if all(record.status is not None for record in saved.starts):
        return saved.starts[saved.best]
    best = saved.best_so_far()
    assert best is not None
    return dataclasses.replace(best, status=None)
