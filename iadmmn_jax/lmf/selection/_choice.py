"""What `LogisticMF.auto` makes of its search: the settings and the start for all the data."""

import math
from typing import NamedTuple

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from iadmmn_jax._util import _memory
from iadmmn_jax._util._notes import tell
from iadmmn_jax._util._trees import Blocks
from iadmmn_jax.lmf._settings import DEFAULTS, left_open
from iadmmn_jax.lmf.fitting._deadline import NEVER, Deadline
from iadmmn_jax.lmf.fitting._representations import Representation, bytes_needed, require_memory
from iadmmn_jax.lmf.fitting._task import Task
from iadmmn_jax.lmf.storage._checkpoint import Checkpoint

from ._auto import FIRST_RANK, RIDGE_AT_NEW_RANK, Params, Search
from ._holdout import PARTS, holdouts
from ._sample import noise, sample_of
from ._spectrum import spectral_start
from ._trials import OutOfTimeError, Trials

_MOST_RANK = 512
_MOST_WORK = 2e11  # multiplications in the logits, to which the rank may rise: 10 s a step on a CPU
# The ranking gains about 1% between these two, so the tolerance follows the work of a step.
_TIGHTEST, _TOL_AT_MOST_WORK = 0.005, 0.05


class Choice(NamedTuple):
    params: Params
    near: Blocks | None  # a start for the fit of all the data


class Chooser:
    """Chooses, on held-out ones, the settings that were left open."""

    def __init__(self, task: Task, saved: Checkpoint, deadline: Deadline = NEVER) -> None:
        self.task, self.saved, self.deadline = task, saved, deadline
        self.open = left_open(task.params)
        self.trials: Trials | None = None

    def choose(self, progress: bool = False, aloud: bool = False) -> Choice:
        if not self.open:
            return Choice(self.task.params, None)
        task = self.task = self.task._replace(table=self.task.table.without_zeros())
        saved, defaults = self.saved, task.params | {name: DEFAULTS[name] for name in self.open}
        require_memory(task._replace(params=defaults), Representation.TILED, saved.placement)
        sample = sample_of(task)
        first = min(FIRST_RANK, *task.table.shape) if "rank" in self.open else task.params["rank"]
        saved.keep_shared_trials(
            first + bool(defaults["biases"] or "biases" in self.open), sample is task
        )
        choice = Choice(defaults, None)
        reason = "there are too few ones to hold out, so it keeps the defaults"
        if parts := holdouts(sample.table, task.params["seed"]):
            bar = tqdm(unit="trial", disable=not (progress and saved.placement.writes))
            trials = self.trials = Trials(sample, parts, saved, bar, self.deadline)
            with bar, threadpool_limits(1, "blas"):  # its idle threads spin, and slow the steps
                holds = self._defaults_hold(Search(sample, trials, self._most_rank()), defaults)
            reason = f"none of {trials.count - 1} trials clearly beat the defaults"
            if not holds:
                choice = self._for_all_the_data(trials)
                reason = f"the best of {trials.count} trials on held-out pairs"
                reason += " of a {:,} by {:,} sample".format(*sample.table.shape) * self._is_sampled
        if aloud and saved.placement.writes:
            tell(f"auto chose {self._described(choice.params)}: {reason}")
        return choice

    def so_far(self) -> Choice | None:
        """Of a search that was interrupted."""
        return self._for_all_the_data(self.trials) if self.trials and self.trials.count else None

    def _defaults_hold(self, search: Search, defaults: Params) -> bool:
        try:
            search.run()
            return search.defaults_hold(defaults)
        except OutOfTimeError:
            return False
        finally:
            self.saved.save()

    @property
    def _is_sampled(self) -> bool:
        return self.trials is not None and self.trials.task is not self.task

    def _most_rank(self) -> int:
        # It is kept, as the free memory may differ by the time that a fit resumes.
        if self.saved.most_rank is not None:
            return self.saved.most_rank
        rank, placement = _MOST_RANK, self.saved.placement
        while rank > FIRST_RANK and (
            rank * math.prod(self.task.table.shape) > _MOST_WORK
            or bytes_needed(
                self.task.with_settings(rank=rank, biases=True), Representation.TILED, placement
            )
            > _memory.available() / 2
        ):
            rank //= 2
        rank = self.saved.most_rank = placement.first(rank)
        return rank

    def _for_all_the_data(self, trials: Trials) -> Choice:
        """The ridge follows the noise, and the rank the root of the number of ones."""
        best, whole, part = trials.best, self.task.table, trials.task.table
        params = dict(best.params)
        if "reg" in self.open:
            params["reg"] *= (PARTS / (PARTS - 1)) ** 0.5 * noise(whole) / noise(part)
        # Factors that the sample had no use for would fit the whole table's noise.
        widened = best.fills_rank and best.params["rank"] > FIRST_RANK
        if "rank" in self.open and widened and self._is_sampled:
            doublings = round(math.log2(len(whole.values) / len(part.values)) / 2)
            params["rank"] = min(params["rank"] * 2**doublings, self._most_rank(), *whole.shape)
        if "reg" in self.open and params["rank"] > best.params["rank"]:
            params["reg"] *= RIDGE_AT_NEW_RANK
        if "tol" in self.open:
            share = min(params["rank"] * math.prod(whole.shape) / _MOST_WORK, 1)
            params["tol"] = max(_TOL_AT_MOST_WORK * share, _TIGHTEST)
        params |= {k: float(f"{params[k]:.3g}") for k in self.open if isinstance(params[k], float)}
        near = spectral_start(whole, params) if self._is_sampled else trials.factors(best, 0)
        return Choice(params, near)

    def _described(self, params: Params) -> str:
        task = self.task
        unused = {"row_smoothing": task.row_similarity, "col_smoothing": task.column_similarity}
        shown = (k for k in self.open if params[k] is not None and unused.get(k, True) is not None)
        return ", ".join(f"{name}={params[name]}" for name in shown) or "nothing new"
