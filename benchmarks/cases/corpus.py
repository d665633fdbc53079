"""A wide corpus of logistic factorizations, in two halves that share no data set.

The constants of the alternating form are tuned on `tuning()`. `held_out()` only ever judges them.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.cases import can_run
from benchmarks.cases.factorizations import (
    Case,
    densest,
    drug_target,
    interactions,
    planted,
    random_users,
    ratings,
    subsample,
    uniform,
)

Make = Callable[[int], np.ndarray]


def _cases(data: str, make: Make, *settings: tuple[int, float, float]) -> list[Case]:
    """The settings are rank, c and reg. They take the paper's start and a Gaussian one in turn."""
    starts = "paper", "gaussian"
    return [Case(data, make, *s, start=starts[k % 2]) for k, s in enumerate(settings)]


def _drugs(name: str, *settings) -> list[Case]:
    return _cases(name, lambda seed: drug_target(name).to_numpy(), *settings)


def _part(name: str, cut: Callable, m: int, n: int, *settings) -> list[Case]:
    which = "densest" if cut is densest else "random users"
    return _cases(f"{name}, {which} {m}x{n}", lambda seed: cut(name, m, n), *settings)


def _seeded(name: str, draw: Callable, m: int, n: int, *settings) -> list[Case]:
    return _cases(f"{name} {m}x{n}", lambda seed: draw(m, n, seed), *settings)


def tuning() -> list[Case]:
    seeded = [
        *_seeded("random", uniform, 200, 200, (100, 1, 0.125), (100, 1, 0.25), (20, 1, 1)),
        *_seeded("random", uniform, 120, 600, (60, 1, 0.125), (60, 4, 2)),
        *_seeded("planted", planted, 500, 500, (10, 1, 4), (10, 3, 0.5), (30, 2, 2)),
    ]
    real = [
        *_drugs("nr", (10, 5, 0.25), (10, 2, 1)),
        *_drugs("gpcr", (20, 5, 0.5), (20, 2, 6), (20, 20, 0.25), (50, 5, 0.125), (50, 5, 1)),
        *_drugs("e", (50, 5, 0.125), (50, 5, 1), (16, 5, 2)),
        *_cases("e 200x200", lambda s: subsample("e", 200, 200, s), (50, 5, 0.125), (50, 1, 0.25)),
        *_part("lastfm", densest, 400, 600, (32, 2, 8), (32, 5, 2), (8, 1, 1)),
        *_part("lastfm", random_users, 400, 900, (32, 2, 4), (32, 10, 4), (64, 4, 1)),
    ]
    return seeded + (real if can_run("the real logistic factorizations") else [])


def held_out() -> list[Case]:
    seeded = [
        *_seeded("power law", ratings, 1000, 1700, (30, 2, 4)),
        *_seeded("power law", ratings, 500, 800, (10, 1, 1), (50, 5, 2)),
    ]
    diseases = (50, 5, 0.125), (20, 5, 1), (32, 10, 2), (10, 2, 0.5)
    real = [
        *_drugs("ic", (50, 5, 0.125), (20, 5, 0.5), (10, 2, 1), (30, 10, 2)),
        *_cases("drug_disease", lambda seed: interactions("drug_disease"), *diseases),
        *_part("gowalla", densest, 700, 1000, (32, 2, 4), (10, 1, 1)),
        *_part("gowalla", random_users, 1000, 1200, (32, 4, 6), (16, 10, 2), (64, 5, 1)),
        *_part("citeulike", densest, 700, 1000, (32, 5, 4), (64, 2, 2)),
        *_part("citeulike", random_users, 800, 1200, (32, 5, 2), (16, 10, 4)),
    ]
    return seeded + (real if can_run("the real logistic factorizations") else [])
