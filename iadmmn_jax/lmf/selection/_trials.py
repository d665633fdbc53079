"""Short, warm-started fits of one setting after another, each scored on the holdouts.

The checkpoint keeps every trial's score, and the factors of the two that a search may go on from.
A resumed search asks for the same trials in the same order, and gets those back.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from iadmmn_jax._model._problem import Problem
from iadmmn_jax._util._trees import Blocks
from iadmmn_jax.lmf._objective import problem_for
from iadmmn_jax.lmf.fitting import _passes
from iadmmn_jax.lmf.fitting._forms import Form, data_of, require_memory, tiles_of
from iadmmn_jax.lmf.fitting._task import Task
from iadmmn_jax.lmf.storage._checkpoint import Checkpoint

from ._holdout import Holdout
from ._spectrum import leading_factors, log_odds

TOL = 1e-2  # the ranking has settled long before the last digits of the objective
_SEED = 0.12  # the size of a new factor's entries; also of one that a larger ridge drove to 0
_ALIVE = 0.03  # of the largest singular value of U V
_USUAL_STEPS = (120, 300)  # of a whole search, and the fit after it


class Trial(NamedTuple):
    number: int
    params: dict[str, Any]
    score: float
    error: float  # the standard error of its lead over the best trial before it
    fills_rank: bool  # whether the ridge has left every factor in use


def _fills_rank(x: Blocks, rank: int) -> bool:
    U, V = x[0][:, :rank].astype(float), x[1][:rank].astype(float)
    squares = np.abs(np.linalg.eigvals(U.T @ U @ (V @ V.T)))
    return bool(squares.min() > _ALIVE**2 * squares.max())


class Trials:
    def __init__(self, task: Task, holdouts: list[Holdout], saved: Checkpoint, bar: tqdm) -> None:
        self.task, self.holdouts, self.saved, self.bar = task, holdouts, saved, bar
        self.placement = saved.placement
        self.tried: list[dict[str, Any]] = []
        self.tiles = [tiles_of(task, self.placement, holdout.hidden) for holdout in holdouts]
        self._best: Trial | None = None
        self._leading: dict[tuple[int, int], Blocks] = {}

    @property
    def best(self) -> Trial:
        assert self._best is not None
        return self._best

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
        number = len(self.tried)
        self.tried.append(params)
        if number == len(self.saved.trials):
            self._compute(number, params, near, steps)
        trial = Trial(number, params, **self.saved.trials[number])
        if self._best is None or trial.score - self._best.score > sure * trial.error:
            self._best = trial
        self.bar.set_postfix_str(f"best NDCG {self.best.score:.4f}", refresh=False)
        self.bar.update()
        return trial

    def _start(self, task: Task, near: Blocks | None, holdout: int) -> Blocks:
        """The strongest factors of `near`, and the table's leading ones in place of the rest."""
        rank, biases = task.params["rank"], task.params["biases"]
        if (holdout, rank) not in self._leading:
            self._leading[holdout, rank] = leading_factors(task.table, rank)
        U, V = (_SEED * side for side in self._leading[holdout, rank])
        if near is None:
            of_rows, of_columns = log_odds(task.table, task.params["c"])
        else:
            old = len(near[1]) - biases
            left, right, of_rows, of_columns = (
                near[0][:, :old],
                near[1][:old],
                near[0][:, -1],
                near[1][-1],
            )
            squares, turn = np.linalg.eigh(left.T @ left + right @ right.T)
            strong = min(np.count_nonzero(squares > _SEED**2 * sum(task.table.shape) / 4), rank)
            turn = turn[:, ::-1][:, :strong]
            U[:, :strong], V[:strong] = left @ turn, turn.T @ right
        if biases:
            U, V = np.column_stack([U, of_rows]), np.vstack([V, of_columns])
        return U.astype(jnp.result_type(float)), V.astype(jnp.result_type(float))

    def _problem(self, task: Task, holdout: int) -> Problem:
        require_memory(task, Form.TILED, self.placement)
        data = data_of(task, Form.TILED, self.placement, self.tiles[holdout])
        return problem_for(data, task.params["biases"])

    def _compute(self, number: int, params: dict[str, Any], near: Trial | None, steps: int) -> None:
        arrays, gains, (m, n) = {}, [], self.task.table.shape
        for k, holdout in enumerate(self.holdouts):
            task = self.task._replace(table=holdout.training, params=params)
            problem = self._problem(task, k)
            x = self.placement.factors(self._start(task, near and self.factors(near, k), k))
            if number == k == 0:
                work = task.width * m * n
                _passes.note_time(problem, x, work, _USUAL_STEPS, self.placement.writes)
            result = _passes.advance(problem, _passes.begin(problem, x), tol=TOL, max_steps=steps)
            U, V = self.placement.fetch(result.x)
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
