"""The search of `LogisticMF.auto`: a path of ridges, and then one setting at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from iadmmn_jax.lmf._settings import DEFAULTS, left_open
from iadmmn_jax.lmf._weights import confidences
from iadmmn_jax.lmf.fitting import _fit
from iadmmn_jax.lmf.fitting._task import Task
from iadmmn_jax.tables._table import MISSING

from . import _folds
from ._holdout import PARTS
from ._spectrum import largest_useful_ridge
from ._trials import TOL, Trial, Trials

Params = dict[str, Any]

_LEAST_RANK, FIRST_RANK = 4, 32
_FIRST: Params = {
    "rank": FIRST_RANK,
    "c": 3.0,
    "biases": True,
    "bias_reg": None,
    "count_power": 0.5,
    "tol": TOL,
}
# With fewer steps, a trial scores its way from the last setting more than its own.
_STEPS, _STEPS_AFRESH, _DEFAULT_STEPS = 7, 14, 100
_LONGEST_PATH, _LONGEST_CLIMB = 14, 4
_CLEAR_FALL = 0.96  # of the best score; a smaller fall must repeat to end the path
_FINE = 2**0.5  # the factor on the ridge near its best
# The best ridge moves about like this with c and with count_power, on three unlike data sets.
_RIDGE_PER_C, _RIDGE_PER_POWER = 0.65, 0.8
RIDGE_AT_NEW_RANK = 0.8  # more factors need room, and fewer do some of the ridge's work
_SURE_OF_A_MOVE = 1  # standard errors; the first c and count_power are seldom far from the best
_SURE = 2  # standard errors, by which a search on few ones must beat the defaults


class Search:
    def __init__(self, task: Task, trials: Trials, most_rank: int) -> None:
        self.task, self.trials, self.open = task, trials, left_open(task.params)
        self.most_rank = min(most_rank, *task.table.shape)

    def _first(self) -> Params:
        task, table = self.task, self.trials.holdouts[0].training
        first = DEFAULTS | _FIRST
        first["rank"] = min(first["rank"], *table.shape)
        first["c"] /= float(confidences(table, task.params["confidence"])[table.values == 1].mean())
        params = task.params | {name: first[name] for name in self.open}
        if "reg" in self.open:
            params["reg"] = self.trials.placement.first(largest_useful_ridge(table, params) / 2)
        return params

    def follow_ridges(self) -> None:
        """Halve the ridge until the ranking stops improving."""
        trials, misses = self.trials, 0
        last = trials.run(self._first(), None, _STEPS)
        for _ in range(_LONGEST_PATH if "reg" in self.open else 0):
            last = trials.run(last.params | {"reg": last.params["reg"] / 2}, last, _STEPS)
            misses = 0 if last is trials.best else misses + 1
            if trials.best.score > 0 and (
                misses > 1 or last.score < _CLEAR_FALL * trials.best.score
            ):
                break

    def climb(self, name: str, *moves: Callable[[Params], Any]) -> None:
        """Repeat the first of the moves that helps, for as long as it does.

        A move gives the setting's next value, or None at the end of its range.
        """
        for move in moves if name in self.open else ():
            before = self.trials.best
            for _ in range(_LONGEST_CLIMB):
                if not self._improves(name, move(self.trials.best.params)):
                    break
            if self.trials.best is not before:
                return

    def _improves(self, name: str, value: Any) -> bool:
        best = self.trials.best
        if value is None or self.trials.has_tried(params := self._changed(best, name, value)):
            return False
        sure = 0 if name in ("reg", "rank") else _SURE_OF_A_MOVE
        near, steps = (None, _STEPS_AFRESH) if name == "rank" else (best, _STEPS)
        if self.trials.run(params, near, steps, sure) is not self.trials.best:
            return False
        if params["rank"] > best.params["rank"]:  # whether new factors live depends on the ridge
            self.climb("reg", *_times("reg", 1 / _FINE))
        return True

    def _changed(self, trial: Trial, name: str, value: Any) -> Params:
        old, new = trial.params, trial.params | {name: value}
        if "reg" in self.open and name != "reg":
            new["reg"] *= (new["c"] / old["c"]) ** _RIDGE_PER_C
            new["reg"] *= _RIDGE_PER_POWER ** (new["count_power"] - old["count_power"])
            new["reg"] *= RIDGE_AT_NEW_RANK if name == "rank" else 1
        return new

    def _wider(self, params: Params) -> int | None:
        rank = min(2 * params["rank"], self.most_rank)
        return rank if self.trials.best.fills_rank and rank > params["rank"] else None

    def _narrower(self, params: Params) -> int | None:
        """Where the ridge leaves factors idle, it has already chosen the rank."""
        narrowable = self.trials.best.fills_rank and params["rank"] >= 2 * _LEAST_RANK
        return params["rank"] // 2 if narrowable else None

    def run(self) -> None:
        self.follow_ridges()
        self.climb("reg", *_times("reg", _FINE))
        self.climb("count_power", *_plus("count_power", 0.5, most=1.0))
        self.climb("c", *_times("c", 3))
        for name, similarity in zip(("row", "col"), self.task[1:3], strict=True):
            if similarity is not None:
                self.climb(f"{name}_smoothing", *_times(f"{name}_smoothing", 4))
        self.climb("rank", self._wider, self._narrower)

    def defaults_hold(self, defaults: Params) -> bool:
        """On few ones, the best of many noisy scores is too good. So it must win clearly."""
        trials = self.trials
        if len(trials.holdouts) == 1:
            return False
        best, rival = trials.best, trials.run(defaults, None, _DEFAULT_STEPS, sure=-_SURE)
        if rival is trials.best or not (self.task.table.values == MISSING).any():
            return rival is trials.best
        lead = self._masked_precisions(best.params) - self._masked_precisions(defaults)
        lead = lead[~np.isnan(lead)]
        wins = len(lead) > 1 and lead.mean() > _SURE * lead.std(ddof=1) / len(lead) ** 0.5
        return not trials.placement.first(bool(wins))

    def _masked_precisions(self, params: Params) -> np.ndarray:
        """A missing entry, unlike a hidden 1, is not fitted as a 0, and suits a weaker ridge."""
        task = self.task._replace(params=params | {"n_starts": 1, "tol": TOL})
        rng, scores = np.random.default_rng(params["seed"]), []
        count = min(PARTS, max(task.table.shape))
        for training, score in _folds.by_groups(task, "pairs", count, 1, rng):
            saved = _fit.open_checkpoint(training, self.trials.placement)
            factors = _fit.fit(training, saved, progress=False).factors
            assert factors is not None
            scores.append(score(training.filled_in(factors, training.table))[0])
        return np.array(scores)


def _times(name: str, factor: float) -> list[Callable[[Params], float]]:
    return [lambda params: params[name] * factor, lambda params: params[name] / factor]


def _plus(name: str, step: float, most: float) -> list[Callable[[Params], float | None]]:
    return [
        lambda params: params[name] + step if params[name] < most else None,
        lambda params: params[name] - step if params[name] > 0 else None,
    ]
