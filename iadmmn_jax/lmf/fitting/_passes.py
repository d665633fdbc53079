"""The tiled objective goes through the programs of a direct solve, and passes its run along.

A resumed `solve` would measure its start again, repeat a check, and work out a multiplier. Here
each of those is a pass over the whole table, and a call may have time for only one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from iadmmn_jax._engine import _direct
from iadmmn_jax._engine._loop import Run
from iadmmn_jax._engine._solve import LONGEST_RUN, limits_for, prepare
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._util._notes import tell
from iadmmn_jax._util._trees import Blocks, dtype_of, tmap

_LEAST_SECONDS = 30  # that call for a note


class Brief(NamedTuple):
    """A `Solution` without its multiplier."""

    x: Blocks
    state: Run
    steps: Any
    status: Any
    objective: Any


def begin(problem: Problem, x: Blocks) -> Run:
    return _direct.begin(0, *prepare(problem, x, None), limits_for(dtype_of(x), None, 0))


def advance(problem: Problem, run: Run, *, tol: float | None, max_steps: int) -> Brief:
    """It uses up `run`, which is one step ahead of its last check once it has had one."""
    traced, count = prepare(problem, run.state, None)[0], max_steps + (int(run.state.steps) == 0)
    limits = limits_for(dtype_of(run.state.x), tol, LONGEST_RUN)
    run = _direct.rounds(0, traced, run, limits, np.int32(count))
    steps = int(run.state.steps) - (not run.done)
    return Brief(tmap(jnp.copy, run.shown.point), run, steps, run.status, run.shown.objective)


def note_time(each: float, steps: tuple[int, int]) -> None:
    """Say how long the usual range of `steps` will take, at `each` seconds."""
    if each * steps[1] > _LEAST_SECONDS:
        least, most = (_duration(each * count) for count in steps)
        tell(
            f"a step over this table takes about {each:.2g} s, so expect {least} to {most} for "
            f"the usual {steps[0]} to {steps[1]} steps"
        )


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
