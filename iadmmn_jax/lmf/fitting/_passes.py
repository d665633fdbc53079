"""Calls of the engine for the tiled form, in which each pass over the table is dear."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from iadmmn_jax._engine._solution import State
from iadmmn_jax._engine._solve import init, limits_for, solve
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._tracing._compile import tuned_jit
from iadmmn_jax._util._notes import tell
from iadmmn_jax._util._trees import Blocks, dtype_of

_PASSES_FOR_NO_STEP = 1.5  # a call first takes the objective, and then the gradient too
_LEAST_WORK, _LEAST_SECONDS = 1e9, 30  # multiplications in h, and the time, that call for a note


class Brief(NamedTuple):
    """A `Solution` without its multiplier, which would take one more pass."""

    x: Blocks
    state: State | None
    steps: Any
    status: Any
    objective: Any


begin = jax.jit(init)


@tuned_jit
def _advance(problem: Problem, state: State, tol: Any, max_steps: Any) -> Brief:
    solution = solve(problem, state, tol=tol, max_steps=max_steps)
    return Brief(*(getattr(solution, name) for name in Brief._fields))


def advance(problem: Problem, state: State, *, tol: float | None, max_steps: int) -> Brief:
    return _advance(problem, state, *limits_for(dtype_of(state.x), tol, max_steps)[:2])


def note_time(problem: Problem, x: Blocks, work: int, steps: tuple[int, int], aloud: bool) -> None:
    """Time a pass, and say how long the usual range of `steps` will take."""
    if work < _LEAST_WORK:
        return
    state = begin(problem, x)
    for _ in range(2):  # the first call compiles
        began = time.perf_counter()
        np.asarray(advance(problem, state, tol=0.0, max_steps=0).objective)
    each = (time.perf_counter() - began) / _PASSES_FOR_NO_STEP
    if aloud and each * steps[1] > _LEAST_SECONDS:
        least, most = (_duration(each * count) for count in steps)
        tell(
            f"a step over this table takes about {each:.2g} s, so expect {least} to {most} for "
            f"the usual {steps[0]} to {steps[1]} steps"
        )


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
