"""The loop in pieces, for a caller whose checks are dear.

Each call of `solve` measures its start again, and ends on a check that the next call repeats. Here
the `Run` itself passes from call to call, so the problem must stay the same.
"""

from typing import Any

import jax
import numpy as np
from jax import lax

from iadmmn_jax._model._model import Bound
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._tracing._sharding import compiler_sharded
from iadmmn_jax._util._hardware import full_precision

from ._loop import Limits, Loop, Run, Start
from ._solve import LONGEST_RUN, prepare


def first_run(problem: Problem, x0: Any) -> Run:
    @compiler_sharded
    def begin(bound: Bound, start: Start) -> Run:
        loop = Loop(bound, start)
        return loop.begin(loop.init(start))

    with full_precision():
        return begin(*prepare(problem, x0, None))


def rounds_until(problem: Problem, run: Run, tol: Any, steps: Any) -> Run:
    """Go on until the run ends, or the point after so many `steps` in all has been checked."""

    @compiler_sharded
    @jax.named_scope("rounds")
    def go_on(bound: Bound, run: Run, limits: Limits, steps: Any) -> Run:
        loop = Loop(bound, run.state)
        return lax.while_loop(
            lambda r: ~r.done & (r.state.steps <= steps), lambda r: loop.round(r, limits), run
        )

    with full_precision():
        bound = prepare(problem, run.state, None)[0]
        return go_on(bound, run, Limits(tol, np.int32(LONGEST_RUN)), steps)
