"""A solve that is called from Python: one program to begin, one for the rounds, and one to finish.

A running program cannot be stopped, so the rounds go in short calls, between which Ctrl-C ends the
run. Only a run that fails compiles a fourth program, which looks for the cause.
"""

import dataclasses
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._model._model import TracedProblem
from iadmmn_jax._tracing._compile import tuned_jit
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import size, tmap

from ._loop import Limits, Loop, Run, Start, blocks_of, with_causes
from ._solution import Solution, State

_SECONDS = 1.0  # of one call: long beside its set-up, and short for someone who waits
# Before anything has been timed, a call gets this many steps times entries of x and y, which a CPU
# does in about that time. Few entries may hide a dear function, so the steps have a limit too.
_FIRST_WORK, _FIRST_STEPS = 2**28, 200
_GROWTH = 4  # at most, from call to call, as later steps may be dearer
_CHEAP_COPY = 2**14  # entries; each call copies a NumPy array, so a larger one is moved beforehand


def _strongly_typed(run: Run) -> Run:
    """A weak type that changed from call to call would compile the rounds again."""
    return tmap(lambda v: jnp.asarray(v, v.dtype) if jax.typeof(v).weak_type else v, run)


@functools.partial(tuned_jit, static=1)
@full_precision()
def begin(history: int, traced: TracedProblem, start: Start | State, limits: Limits) -> Run:
    return _strongly_typed(Loop(traced, start, history).first_run(start, limits))


@functools.partial(tuned_jit, static=1, donate="run")
@full_precision()
def rounds(history: int, traced: TracedProblem, run: Run, limits: Limits, steps: Array) -> Run:
    """A run that has ended goes on from its last check."""
    run = run._replace(done=jnp.bool_(False))
    return _strongly_typed(Loop(traced, run.state, history).complete(run, limits, steps))


@functools.partial(tuned_jit, static=1)
@full_precision()
def _finish(
    history: int, traced: TracedProblem, run: Run, limits: Limits
) -> tuple[Solution, Array]:
    """Without the state and the history, which it would only copy; and what may have failed."""
    loop = Loop(traced, run.state, history)
    solution = dataclasses.replace(loop.finish(run, limits.tol), state=None, history=None)
    return solution, loop.suspicions(run, limits.tol)


@functools.partial(tuned_jit, static=1)
@full_precision()
def _diagnose(history: int, traced: TracedProblem, run: Run, limits: Limits) -> tuple[Array, Array]:
    return Loop(traced, run.state, history).diagnose(run, limits.tol)


class Driver:
    """It holds a run between the calls of its programs. Each call uses up the run before it."""

    def __init__(
        self, history: int, traced: TracedProblem, start: Start | State, limits: Limits
    ) -> None:
        traced = tmap(lambda v: jax.device_put(v) if np.size(v) > _CHEAP_COPY else v, traced)
        self.history, self.traced, self.limits = history, traced, limits
        self.run = begin(history, traced, start, limits)

    def advance(self, steps: int) -> Run:
        """In one call, to a check after so many `steps` in all; the run may end sooner."""
        limits = self.limits._replace(max_steps=np.int32(steps))
        self.run = rounds(self.history, self.traced, self.run, limits, np.int32(steps + 1))
        return self.run

    def _to_an_end(self) -> None:
        entries = size(blocks_of(self.run.state)) + size(self.traced.h.output)
        steps = min(_FIRST_WORK / entries, _FIRST_STEPS)
        while True:
            began, count = time.perf_counter(), np.int32(np.ceil(steps))
            self.run = rounds(self.history, self.traced, self.run, self.limits, count)
            if jax.device_get(self.run.done):
                return
            steps *= min(_SECONDS / (time.perf_counter() - began), _GROWTH)

    def solution(self) -> Solution:
        self._to_an_end()
        inputs = self.history, self.traced, self.run, self.limits
        solution, suspicions = _finish(*inputs)
        if np.any(jax.device_get(suspicions)):
            solution = with_causes(solution, *_diagnose(*inputs))
        return dataclasses.replace(solution, state=self.run.state, history=self.run.history)
