"""How far each start of a fit has come, and the file that keeps it."""

import dataclasses
import math
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

from iadmmn_jax.lmf._settings import DEFAULTS
from iadmmn_jax.lmf.fitting._placement import Placement

from . import _archive

KIND, VERSION = "iadmmn checkpoint", 4
_SECONDS_APART = 2.0
_OF_SEARCH = ("most_rank", "cut_short")
_OLDER = {"of_version_2": True}  # as version 3 marks a search that version 2 began
_SINCE_VERSION_2 = {name: DEFAULTS[name] for name in ("bias_reg", "count_power", "confidence")}


@dataclasses.dataclass(frozen=True)
class StartRecord:
    """One start at the end of a leg."""

    factors: tuple[np.ndarray, np.ndarray] | None = None  # dropped once another start has won
    curve: tuple[tuple[int, float], ...] = ()  # (steps, objective)
    status: int | None = None  # None until the start has ended

    @property
    def steps(self) -> int:
        return self.curve[-1][0] if self.curve else 0

    @property
    def objective(self) -> float:
        value = self.curve[-1][1] if self.curve else math.inf
        return value if math.isfinite(value) else math.inf


class Checkpoint:
    """The records of all starts. `job` holds everything that decides the fit's result."""

    def __init__(
        self, starts: int, job: dict[str, Any], path: str | Path | None, placement: Placement
    ) -> None:
        self.starts = [StartRecord()] * starts
        self.job, self.path, self.placement = job, path, placement
        self.trials: list[dict[str, Any]] = []  # what the search of `auto` has found so far
        self.trial_arrays: _archive.Arrays = {}  # of the trials that it may still go on from
        self._of_an_older_search = False
        self.most_rank: int | None = None  # that it may choose
        self.cut_short = False  # whether it ran out of time
        self.running: dict[int, StartRecord] = {}  # within a leg; these are not saved
        self._lock, self._saved = threading.Lock(), -math.inf

    @property
    def best(self) -> int:
        ended = (k for k, record in enumerate(self.starts) if record.status is not None)
        return min(ended, key=lambda k: self.starts[k].objective)

    def best_so_far(self) -> StartRecord | None:
        """Among all starts, ended or not."""
        records = [r for r in (*self.starts, *self.running.values()) if r.factors is not None]
        return min(records, key=lambda record: record.objective, default=None)

    def record(self, start: int, record: StartRecord) -> None:
        with self._lock:
            self.starts[start] = record
            self.running.pop(start, None)
            for k, other in enumerate(self.starts):
                if other.status is not None and k != self.best:
                    self.starts[k] = dataclasses.replace(other, factors=None)
            self.save_if_due()

    def keep_shared_trials(self, width: int, unsampled: bool) -> None:
        """Version 2's search took today's steps until it tried another rank, and took no sample.

        Past that, it and the fit that followed from it begin again.
        """
        widths = {array.shape[1] for name, array in self.trial_arrays.items() if "_U" in name}
        begun = any(record.curve for record in self.starts)
        if self._of_an_older_search and (begun or widths != {width} or not unsampled):
            self.trials, self.trial_arrays, self.starts = [], {}, [StartRecord()] * len(self.starts)
        self._of_an_older_search = False

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved >= _SECONDS_APART:
            self.save()

    def save(self) -> None:
        if self.path is None or not self.placement.writes:
            return
        starts = [{"curve": record.curve, "status": record.status} for record in self.starts]
        arrays = {
            f"{name}{k}": factor
            for k, record in enumerate(self.starts)
            for name, factor in zip("UV", record.factors or (), strict=False)
        }
        facts = {"job": self.job, "starts": starts, "trials": self.trials}
        facts["search"] = {name: getattr(self, name) for name in _OF_SEARCH}
        _archive.write(self.path, KIND, VERSION, facts, arrays | self.trial_arrays)
        self._saved = time.monotonic()

    def load(self) -> None:
        """Take up the file, if there is one. Only the writing process needs to see it."""
        assert self.path is not None
        present = self.placement.writes and Path(self.path).is_file()
        content = self.placement.everyone(Path(self.path).read_bytes() if present else b"")[0]
        if not content and not present:
            return
        facts, arrays = _archive.read(self.path, KIND, VERSION, content)
        for name, value in (_SINCE_VERSION_2 | facts["job"]).items():
            if self.job.get(name) != value:
                raise ValueError(
                    f"{self.path}: this checkpoint is of another fit: its {name} is {value}, not "
                    f"{self.job.get(name)}; restore that, or fit without resuming"
                )
        self.trials = facts.get("trials", [])
        self._of_an_older_search = bool(self.trials) and facts.get("search", _OLDER).get(
            "of_version_2"
        )
        for name in _OF_SEARCH if "search" in facts else ():
            setattr(self, name, facts["search"][name])
        self.trial_arrays = {name: v for name, v in arrays.items() if name.startswith("trial")}
        self.starts = [
            StartRecord(
                (arrays[f"U{k}"], arrays[f"V{k}"]) if f"U{k}" in arrays else None,
                tuple((steps, value) for steps, value in start["curve"]),
                start["status"],
            )
            for k, start in enumerate(facts["starts"])
        ]
