"""Short, warm-started fits of one setting after another, each scored on the holdouts.

The checkpoint keeps every trial's score, and the factors of the two that a search may go on from.
A resumed search asks for the same trials in the same order, and gets those back.
"""

from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from iadmmn_jax._engine._solve import driver_for
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._util._trees import Blocks
from iadmmn_jax.lmf._objective import problem_for
from iadmmn_jax.lmf.fitting._deadline import Deadline
from iadmmn_jax.lmf.fitting._representations import (
    Representation,
    data_of,
    require_memory,
    tiles_of,
)
from iadmmn_jax.lmf.fitting._task import Task
from iadmmn_jax.lmf.storage._checkpoint import Checkpoint

from ._holdout import Holdout
from ._spectrum import leading_factors, spectral_start

TOL = 1e-2  # the ranking has settled long before the last digits of the objective
_REVIVED = 0.12  # the size of the entries of a factor that a larger ridge drove to 0
_WORTHWHILE = 1.2  # in a logit; where only noise was left, 0.75 was seen, and else over 2
_SEARCH_SHARE = 0.5  # of a fit's time


class OutOfTimeError(Exception):
    """The search must end with the trials that it has."""


class Trial(NamedTuple):
    number: int
    params: dict[str, Any]
    score: float
    error: float  # the standard error of its lead over the best trial before it
    fills_rank: bool  # whether the ridge has left every factor in use


def _fills_rank(x: Blocks, rank: int) -> bool:
    """Whether as many factors again, as strong as the weakest, could move the logits much."""
    U, V = x[0][:, :rank].astype(float), x[1][:rank].astype(float)
    squares = np.abs(np.linalg.eigvals(U.T @ U / len(U) @ (V @ V.T / V.shape[1])))
    return bool(rank * squares.min() ** 0.5 > _WORTHWHILE)


class Trials:
    def __init__(
        self, task: Task, holdouts: list[Holdout], saved: Checkpoint, bar: tqdm, deadline: Deadline
    ) -> None:
        self.task, self.holdouts, self.saved, self.bar = task, holdouts, saved, bar
        self.placement, self.deadline = saved.placement, deadline
        self.tried: list[dict[str, Any]] = []
        self.tiles = [tiles_of(task, self.placement, holdout.hidden) for holdout in holdouts]
        self._best: Trial | None = None
        self._leading: dict[tuple[int, int], Blocks] = {}

    @property
    def best(self) -> Trial:
        assert self._best is not None
        return self._best

    @property
    def count(self) -> int:
        return len(self.tried)

    def factors(self, trial: Trial, holdout: int) -> Blocks:
        return tuple(self.saved.trial_arrays[f"trial{trial.number}_{k}{holdout}"] for k in "UV")

    def has_tried(self, params: dict[str, Any]) -> bool:
        """Up to the rounding of a ridge that has gone down and up again."""
        return any(
            old | {"reg": 0} == params | {"reg": 0}
            and np.allclose(old["reg"], params["reg"], atol=0)
            for old in self.tried
        )

    def run(self, params: dict[str, Any], near: Trial | None, steps: int, sure: float = 0) -> Trial:
        """It becomes the best if it leads by `sure` standard errors.

        `near` must be the best trial, or the last.
        """
        number, saved = self.count, self.saved
        if number == len(saved.trials):
            if number and (saved.cut_short or self.deadline.passed(self.placement, _SEARCH_SHARE)):
                saved.cut_short = True
                raise OutOfTimeError
            self._compute(number, params, near, steps)
        trial = Trial(number, params, **self.saved.trials[number])
        if self._best is None or trial.score - self._best.score > sure * trial.error:
            self._best = trial
        self.tried.append(params)
        self.bar.set_postfix_str(f"best NDCG {self.best.score:.4f}", refresh=False)
        self.bar.update()
        return trial

    def _start(self, task: Task, near: Blocks | None, holdout: int) -> Blocks:
        """The live factors of `near`, and the table's leading ones in place of the rest."""
        rank = task.params["rank"]
        if near is None:
            return spectral_start(task.table, task.params)
        U, V = near[0][:, :rank], near[1][:rank]
        squares, turn = np.linalg.eigh(U.T @ U + V @ V.T)
        dead = np.count_nonzero(squares < _REVIVED**2 * sum(task.table.shape) / 4)
        if not dead:
            return near
        if (holdout, rank) not in self._leading:
            self._leading[holdout, rank] = leading_factors(task.table, rank)
        (left, right), live = self._leading[holdout, rank], turn[:, dead:]
        return (
            np.c_[U @ live, _REVIVED * left[:, -dead:], near[0][:, rank:]].astype(U.dtype),
            np.r_[live.T @ V, _REVIVED * right[-dead:], near[1][rank:]].astype(V.dtype),
        )

    def _problem(self, task: Task, holdout: int) -> Problem:
        require_memory(task, Representation.TILED, self.placement)
        data = data_of(task, Representation.TILED, self.placement, self.tiles[holdout])
        return problem_for(data, task.params["biases"])

    def _compute(self, number: int, params: dict[str, Any], near: Trial | None, steps: int) -> None:
        arrays, gains, m = {}, [], self.task.table.shape[0]
        for k, holdout in enumerate(self.holdouts):
            task = self.task._replace(table=holdout.training, params=params)
            problem = self._problem(task, k)
            x = self.placement.factors(self._start(task, near and self.factors(near, k), k))
            run = driver_for(problem, x, TOL).advance(steps)
            U, V = self.placement.fetch(run.shown.point)
            x = arrays[f"trial{number}_U{k}"], arrays[f"trial{number}_V{k}"] = U[:m], V
            gains.append(holdout.gains(task.filled_in(x, holdout.training)))
        of_rows = lead = arrays[f"trial{number}_gains"] = np.concatenate(gains)
        if self._best is not None:
            lead = of_rows - self.saved.trial_arrays[f"trial{self._best.number}_gains"]
        found = {"score": of_rows.mean(), "error": lead.std() / len(lead) ** 0.5}
        found = self.placement.first(found | {"fills_rank": _fills_rank(x, params["rank"])})
        best = f"trial{self._best.number}_" if self._best else ()
        kept = {name: v for name, v in self.saved.trial_arrays.items() if name.startswith(best)}
        self.saved.trials.append(found)
        self.saved.trial_arrays = kept | arrays
        self.saved.save_if_due()
