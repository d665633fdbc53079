"""Calls of the engine for the tiled form, in which each pass over the table is dear."""

from typing import Any, NamedTuple

import jax

from iadmmn_jax._engine._loop import Run
from iadmmn_jax._engine._rounds import first_run, rounds_until
from iadmmn_jax._engine._solve import limits_for
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._tracing._compile import tuned_jit
from iadmmn_jax._util._notes import tell
from iadmmn_jax._util._trees import Blocks, dtype_of

_LEAST_SECONDS = 30  # that call for a note


class Brief(NamedTuple):
    """A `Solution` without its multiplier, which would take one more pass."""

    x: Blocks
    state: Run
    steps: Any
    status: Any
    objective: Any


begin = jax.jit(first_run)
_rounds_until = tuned_jit(rounds_until)


def advance(problem: Problem, run: Run, *, tol: float | None, max_steps: int) -> Brief:
    """A run is one step ahead of its last check, so its first call takes one more pass."""
    checked = max(int(run.state.steps) - 1, 0)
    limits = limits_for(dtype_of(run.state.x), tol, checked + max_steps)
    run = _rounds_until(problem, run, limits.tol, limits.max_steps)
    steps = int(run.state.steps) - (not run.done)
    return Brief(run.shown.point, run, steps, run.status, run.shown.objective)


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
