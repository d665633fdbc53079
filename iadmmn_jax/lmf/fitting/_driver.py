"""Run a fit's starts in short calls, so that it can report, checkpoint and be interrupted.

A start runs in legs, and each leg begins afresh from the factors alone. An unbroken fit has the
same legs as a resumed one, so on a CPU the two end alike. A checkpoint needs no array of m by n.
"""

import dataclasses
import itertools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from tqdm import tqdm

from iadmmn_jax._engine._solve import driver_for
from iadmmn_jax._engine._status import Status
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._util import _hardware
from iadmmn_jax._util._notes import tell
from iadmmn_jax._util._threads import in_threads
from iadmmn_jax._util._trees import Blocks, tmap
from iadmmn_jax.lmf.storage._checkpoint import Checkpoint, StartRecord

from ._deadline import Deadline

_FIRST_LEG, _LONGEST_LEG = 256, 1024
_PRODUCTS_A_STEP = 3  # the logits, and the gradient in each factor
_SLOW_LEG = 32  # where one tiled step is a whole call's work, and a kill would lose much
_LEAST_SECONDS = 30  # that call for a note


@dataclasses.dataclass
class Driver:
    problems: list[Problem]  # one for each device that takes starts
    first_factors: Callable[[int], Blocks]
    tiled: bool
    rows: int
    work: int  # multiplications in one evaluation of h
    tol: float | None
    max_steps: int
    checkpoint: Checkpoint
    deadline: Deadline
    usual_steps: tuple[int, int] | None  # to tell the time of, once a step has been timed

    def run(self, workers: int, progress: bool) -> None:
        starts, stop = self.checkpoint.starts, threading.Event()
        waiting = [k for k, record in enumerate(starts) if record.status is None]
        done = len(starts) - len(waiting)
        hidden = not (progress and self.checkpoint.placement.writes)
        with tqdm(total=len(starts), initial=done, unit="start", disable=hidden) as bar:

            def finish(start: int) -> None:
                while self.checkpoint.starts[start].status is None and not stop.is_set():
                    self._leg(start, stop, bar)
                bar.update(not stop.is_set())

            try:
                in_threads(finish, waiting, max(1, min(workers, len(waiting))), stop)
            finally:
                self.checkpoint.save()

    def _leg(self, start: int, stop: threading.Event, bar: Any) -> None:
        record, problem = self.checkpoint.starts[start], self.problems[start % len(self.problems)]
        placement = self.checkpoint.placement
        x = placement.factors(record.factors or self.first_factors(start))
        driver = driver_for(problem, x, self.tol)
        length, curve, taken = self._length_of_leg(record.steps), list(record.curve), 0
        for call in itertools.count():
            count = min(self._length_of_call(record.steps + taken), length - taken)
            count, began = count if call or curve else 0, time.perf_counter()
            run = driver.advance(taken + count)
            x, taken, status = (
                tmap(jnp.copy, run.shown.point),
                int(run.state.steps),
                int(run.status),
            )
            curve.append((record.steps + taken, float(run.shown.objective)))
            bar.set_postfix_str(f"step {curve[-1][0]}, objective {curve[-1][1]:.6g}")
            if call and self.usual_steps:
                _note_time((time.perf_counter() - began) / count, self.usual_steps)
                self.usual_steps = None
            late = self.deadline.passed(placement)
            if late or status != Status.MAX_STEPS or taken == length:
                break
            if not placement.networked:  # where Ctrl-C reaches one process, it cannot gather
                self.checkpoint.running[start] = StartRecord(x, tuple(curve))
            if stop.is_set():
                return
        U, V = placement.fetch(x)
        ended = status != Status.MAX_STEPS or record.steps + taken == self.max_steps
        self.checkpoint.record(
            start, StartRecord((U[: self.rows], V), tuple(curve), status if ended else None)
        )
        if late:
            stop.set()

    @property
    def _is_slow(self) -> bool:
        return self.tiled and self.work > _hardware.sizes().call_work

    def _length_of_leg(self, steps: int) -> int:
        most = _SLOW_LEG if self._is_slow else _LONGEST_LEG
        return min(steps + _FIRST_LEG, most, self.max_steps - steps)

    def _length_of_call(self, steps: int) -> int:
        """About a second's work at most. A dense call repeats a check, so it takes 8 steps."""
        affordable = _hardware.sizes().call_work / self.work / _PRODUCTS_A_STEP
        if self.tiled and affordable < 8:
            return max(int(affordable), 1)
        return 8 * int(min(max(steps // 16, 1), max(affordable / 8, 1), 16))


def _note_time(each: float, steps: tuple[int, int]) -> None:
    """Say how long the usual range of `steps` will take, at `each` seconds."""
    if each * steps[1] > _LEAST_SECONDS:
        least, most = (tqdm.format_interval(each * count) for count in steps)
        tell(
            f"a step over this table takes about {each:.2g} s, so expect {least} to {most} for "
            f"the usual {steps[0]} to {steps[1]} steps"
        )
