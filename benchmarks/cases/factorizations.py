"""The logistic factorization problems that are timed."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.cases import SHARED


def drug_target(name: str, part: str = "admat_dgc") -> pd.DataFrame:
    return pd.read_csv(SHARED / "drug_target" / f"{name}_{part}.txt", sep="\t", index_col=0)


@functools.cache
def interactions(name: str) -> np.ndarray:
    if name == "lastfm":
        pairs = pd.read_csv(SHARED / "interactions" / "lastfm_user_artists.dat", sep="\t")
        users, items = pairs.to_numpy()[:, :2].T
    else:
        lines = (SHARED / "interactions" / "citeulike_users.dat").read_text().splitlines()
        pairs = [(user, int(item)) for user, line in enumerate(lines) for item in line.split()[1:]]
        users, items = np.array(pairs).T
    Y = np.zeros((users.max() + 1, items.max() + 1), bool)
    Y[users, items] = True
    return Y[Y.any(1)][:, Y.any(0)]


def densest(name: str, m: int, n: int) -> np.ndarray:
    """The n most popular items of a set of interactions, and the m users with most of them."""
    Y = interactions(name)
    Y = Y[:, np.argsort(-Y.sum(0), kind="stable")[:n]]
    return Y[np.argsort(-Y.sum(1), kind="stable")[:m]]


def subsample(name: str, m: int, n: int, seed: int) -> np.ndarray:
    Y, rng = drug_target(name).to_numpy(), np.random.default_rng(seed)
    return Y[np.ix_(rng.permutation(len(Y))[:m], rng.permutation(Y.shape[1])[:n])]


def uniform(m: int, n: int, seed: int) -> np.ndarray:
    """MATLAB's sprand(m, n, 0.1) draws places with repeats, and so fills 9.5%."""
    return np.random.default_rng(seed).random((m, n)) < 1 - np.exp(-0.1)


def planted(m: int, n: int, seed: int, rank: int = 10) -> np.ndarray:
    rng = np.random.default_rng(seed)
    logits = 2 * rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) / rank**0.5 - 3
    return rng.random((m, n)) < expit(logits)


def ratings(m: int, n: int, seed: int, density: float = 0.06, rank: int = 8) -> np.ndarray:
    """Row and column counts follow a power law, and tastes have low rank."""
    rng = np.random.default_rng(seed)
    taste = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) / rank**0.5
    odds = np.outer(np.arange(1, m + 1) ** -0.6, np.arange(1, n + 1) ** -0.8) * np.exp(1.5 * taste)
    for _ in range(30):
        odds *= density / np.mean(odds / (1 + odds))
    return rng.random((m, n)) < odds / (1 + odds)


def paper_start(shape: tuple[int, int], rank: int, seed: int, dtype=np.float32) -> tuple:
    """Uniform factors, each divided by its spectral norm."""
    rng = np.random.default_rng([seed, 1])
    factors = rng.random((shape[0], rank)), rng.random((rank, shape[1]))
    return tuple((factor / np.linalg.norm(factor, 2)).astype(dtype) for factor in factors)


class Case(NamedTuple):
    data: str
    make: Callable[[int], np.ndarray]
    rank: int
    c: float
    reg: float
    design: bool = False  # one of the seven that the default method was designed on

    @property
    def name(self) -> str:
        return f"{self.data}, r={self.rank}, c={self.c:g}, reg={self.reg:g}"


def _uniform(m: int, n: int, reg: float, design: bool = False) -> Case:
    return Case(f"random {m}x{n}", lambda seed: uniform(m, n, seed), 100, 1.0, reg, design)


def _real(name: str, *settings) -> Case:
    return Case(name, lambda seed: drug_target(name).to_numpy(), *settings)


def cases(quick: bool) -> list[Case]:
    if quick:
        return [Case("planted 60x80", lambda seed: planted(60, 80, seed, 3), 5, 2.0, 1.0)]
    real = [
        _real("nr", 10, 5.0, 0.05),
        _real("gpcr", 20, 5.0, 0.5, True),
        _real("gpcr", 20, 20.0, 0.25, True),
        _real("gpcr", 20, 2.0, 6.0, True),
        _real("e", 50, 5.0, 0.125, True),
        Case("e 200x200", lambda seed: subsample("e", 200, 200, seed), 50, 5.0, 0.125),
        Case("Last.fm 700x1000", lambda seed: densest("lastfm", 700, 1000), 32, 2.0, 8.0),
        Case("citeulike 700x1000", lambda seed: densest("citeulike", 700, 1000), 32, 5.0, 4.0),
    ]
    return [
        _uniform(200, 200, 0.125, True),
        _uniform(200, 200, 0.25, True),
        _uniform(200, 1000, 0.125, True),
        _uniform(200, 1000, 0.25),
        _uniform(1000, 200, 0.125),
        _uniform(1000, 200, 0.25),
        *(real if SHARED.exists() else []),
        Case("planted 2000x2000", lambda seed: planted(2000, 2000, seed), 10, 1.0, 8.0),
        Case("power law 1000x1700", lambda seed: ratings(1000, 1700, seed), 30, 2.0, 4.0),
    ]
