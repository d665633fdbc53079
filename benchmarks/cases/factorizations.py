"""The logistic factorization problems that are timed."""

import functools
import gzip
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from benchmarks.cases import SHARED, can_run


def drug_target(name: str, part: str = "admat_dgc") -> pd.DataFrame:
    return pd.read_csv(SHARED / "drug_target" / f"{name}_{part}.txt", sep="\t", index_col=0)


def _lists(text: str, numbered: bool) -> np.ndarray:
    """A line is a user: a count or the user's number, and then the items."""
    lines = [line.split() for line in text.splitlines()]
    pairs = [(row[0] if numbered else k, item) for k, row in enumerate(lines) for item in row[1:]]
    return np.array(pairs, int).T


def gowalla_split() -> tuple[sparse.csr_array, ...]:
    """LightGCN's pairs to train on, and to test."""
    paths = (SHARED / "interactions" / f"gowalla_{part}.txt.gz" for part in ("train", "test"))
    parts = [_lists(gzip.decompress(path.read_bytes()).decode(), numbered=True) for path in paths]
    shape = tuple(parts[0].max(1) + 1)
    return tuple(sparse.csr_array((np.ones(p.shape[1], bool), tuple(p)), shape) for p in parts)


@functools.cache
def table(name: str) -> sparse.csr_array:
    folder = SHARED / "interactions"
    if name == "drug_disease":
        users, items = np.loadtxt(folder / "drug_disease.mtx", int, comments="%")[1:, :2].T
    elif name == "lastfm":
        users, items = pd.read_csv(folder / "lastfm_user_artists.dat", sep="\t").to_numpy()[:, :2].T
    elif name == "gowalla":
        return gowalla_split()[0]
    else:
        users, items = _lists((folder / "citeulike_users.dat").read_text(), numbered=False)
    users, items = (np.unique(labels, return_inverse=True)[1] for labels in (users, items))
    return sparse.csr_array((np.ones(len(users), bool), (users, items)))


def interactions(name: str) -> np.ndarray:
    return table(name).toarray()


def _most_popular(Y: sparse.csr_array, n: int) -> sparse.csr_array:
    return Y[:, np.argsort(-Y.sum(0), kind="stable")[:n]]


def densest(name: str, m: int, n: int) -> np.ndarray:
    """The n most popular items of a set of interactions, and the m users with most of them."""
    Y = _most_popular(table(name), n)
    return Y[np.argsort(-Y.sum(1), kind="stable")[:m]].toarray()


def random_users(name: str, m: int, n: int) -> np.ndarray:
    """m users by lot, and their n most popular items. That keeps the users' uneven counts."""
    Y = table(name)
    return _most_popular(Y[np.random.default_rng(0).permutation(Y.shape[0])[:m]], n).toarray()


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


def gaussian_start(shape: tuple[int, int], rank: int, seed: int, dtype=np.float32) -> tuple:
    """Normal entries of deviation 1 / sqrt(rank), as is usual for a recommender."""
    rng = np.random.default_rng([seed, 2])
    sizes = (shape[0], rank), (rank, shape[1])
    return tuple(rng.normal(0, rank**-0.5, size).astype(dtype) for size in sizes)


class Case(NamedTuple):
    data: str
    make: Callable[[int], np.ndarray]
    rank: int
    c: float
    reg: float
    start: str = "paper"  # or "gaussian"

    @property
    def name(self) -> str:
        name = f"{self.data}, r={self.rank}, c={self.c:g}, reg={self.reg:g}"
        return name if self.start == "paper" else f"{name}, Gaussian start"

    def first_point(self, shape: tuple[int, int], seed: int, dtype=np.float32) -> tuple:
        draw = paper_start if self.start == "paper" else gaussian_start
        return draw(shape, self.rank, seed, dtype)


def _uniform(m: int, n: int, reg: float) -> Case:
    return Case(f"random {m}x{n}", lambda seed: uniform(m, n, seed), 100, 1.0, reg)


def _real(name: str, *settings) -> Case:
    return Case(name, lambda seed: drug_target(name).to_numpy(), *settings)


def cases(quick: bool) -> list[Case]:
    if quick:
        return [Case("planted 60x80", lambda seed: planted(60, 80, seed, 3), 5, 2.0, 1.0)]
    real = [
        _real("nr", 10, 5.0, 0.05),
        _real("gpcr", 20, 5.0, 0.5),
        _real("gpcr", 20, 20.0, 0.25),
        _real("gpcr", 20, 2.0, 6.0),
        _real("e", 50, 5.0, 0.125),
        Case("e 200x200", lambda seed: subsample("e", 200, 200, seed), 50, 5.0, 0.125),
        Case("Last.fm 700x1000", lambda seed: densest("lastfm", 700, 1000), 32, 2.0, 8.0),
        Case("citeulike 700x1000", lambda seed: densest("citeulike", 700, 1000), 32, 5.0, 4.0),
    ]
    return [
        _uniform(200, 200, 0.125),
        _uniform(200, 200, 0.25),
        _uniform(200, 1000, 0.125),
        _uniform(200, 1000, 0.25),
        _uniform(1000, 200, 0.125),
        _uniform(1000, 200, 0.25),
        *(real if can_run("the real factorizations") else []),
        Case("planted 2000x2000", lambda seed: planted(2000, 2000, seed), 10, 1.0, 8.0),
        Case("power law 1000x1700", lambda seed: ratings(1000, 1700, seed), 30, 2.0, 4.0),
    ]
