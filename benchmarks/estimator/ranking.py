"""`LogisticMF.auto` beside implicit's two models and EASE, on pairs that none of them sees."""

import functools
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

import iadmmn_jax as ia
from benchmarks.cases import can_run
from benchmarks.cases.factorizations import drug_target, gowalla_split, interactions, ratings
from benchmarks.tools.timing import report

TUNING_ROWS, ROWS_AT_ONCE = 4000, 1000
MOST_ROWS_FOR_EASE = 10_000  # it inverts a matrix of that order


class Split(NamedTuple):
    train: sparse.csr_array
    test: sparse.csr_array
    als_rank: int  # of the fit that sets the unit of time
    measure: str = "NDCG@10"

    @classmethod
    def of(cls, Y, als_rank=64):
        """With a fifth of the pairs hidden."""
        test = Y & (np.random.default_rng(1).random(Y.shape, np.float32) < 0.2)
        return cls(sparse.csr_array(Y & ~test), sparse.csr_array(test), als_rank)

    def score(self, scores_of, most_rows=None):
        """`scores_of` takes row numbers. This is written apart from the package's own metrics."""
        rows = np.random.default_rng(0).permutation(np.flatnonzero(self.test.sum(1)))[:most_rows]
        parts = np.array_split(rows, -(-len(rows) // ROWS_AT_ONCE))
        return float(np.concatenate([self._gains(scores_of(part), part) for part in parts]).mean())

    def _gains(self, scores, rows):
        k, test = int(self.measure.split("@")[1]), self.test[rows].toarray()
        scores = np.where(self.train[rows].toarray(), np.inf, -scores)
        best = np.argpartition(scores, k)[:, :k]
        best = np.take_along_axis(best, np.argsort(np.take_along_axis(scores, best, 1)), 1)
        hits, discounts = np.take_along_axis(test, best, 1), 1 / np.log2(np.arange(2, k + 2))
        if self.measure.startswith("Recall"):
            return hits.sum(1) / test.sum(1)
        return hits @ discounts / discounts.cumsum()[np.minimum(test.sum(1), k) - 1]


def als(rank, reg):
    from implicit.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):
        return AlternatingLeastSquares(rank, reg, use_gpu=False, random_state=0)


def _logistic(rank, reg):
    from implicit.lmf import LogisticMatrixFactorization

    return LogisticMatrixFactorization(rank, regularization=reg, iterations=50, random_state=0)


def tuned(build, split, rank, weight=8.0, reg=80.0):
    """Climb by factors of 2 in the weight of a 1, the ridge and both, on the hidden pairs.

    It gives the best score, and the median seconds of a fit.
    """
    times = []

    @functools.cache
    def fitted(weight, reg):
        model, matrix = build(rank, reg), weight * sparse.csr_matrix(split.train, dtype=np.float32)
        with threadpool_limits(1, "blas"), warnings.catch_warnings(action="ignore"):
            began = time.perf_counter()
            model.fit(matrix, show_progress=False)
            times.append(time.perf_counter() - began)

        def scores_of(rows):
            return model.user_factors[rows] @ model.item_factors.T

        return split.score(scores_of, TUNING_ROWS), scores_of

    best, moves = (weight, reg), [(2, 2), (0.5, 0.5), (2, 1), (0.5, 1), (1, 2), (1, 0.5)]
    while better := next(
        (p for a, b in moves if fitted(*(p := (a * best[0], b * best[1])))[0] > fitted(*best)[0]),
        None,
    ):
        best = better
    return split.score(fitted(*best)[1]), float(np.median(times))


def _ease(split, reg):
    """Steck's closed form (2019), through the rows' Gram matrix."""
    X, train = split.train.astype(np.float32), split.train.toarray()
    inverse = linalg.inv((X @ X.T).toarray() + reg * np.eye(len(train), dtype=np.float32))
    solved = (X.T @ inverse).T
    return split.score((train - reg * solved / (1 - np.sum(solved, 0, where=train))).__getitem__)


def _timed(fit, table):
    """With compiling."""
    jax.clear_caches()
    began = time.perf_counter()
    return fit(table), time.perf_counter() - began


def score_of(model, split):
    return split.score(lambda rows: model.U_[rows] @ model.V_ + model.col_bias_)


def against_als(split, **given):
    model, took = _timed(ia.LogisticMF.auto(**given).fit, split.train)
    score, unit = tuned(als, split, split.als_rank)
    row = {"measure": split.measure, "auto": score_of(model, split), "ALS": score}
    row |= {"our rank": model.settings_["rank"], "its rank": split.als_rank}
    return row | {"auto, s": took, "one ALS fit, s": unit, "auto / that": took / unit}


def other_peers(split, rank):
    row = {"ALS 256": tuned(als, split, rank)[0]}
    row["logistic"] = tuned(_logistic, split, 32, 4.0, 3.0)[0]
    return row | {"EASE": max(_ease(split, reg) for reg in (30, 100, 300))}


def growth(split, **given):
    """`partial_fit`, of a model that lacks a twentieth of the rows, the columns and the ones."""
    rng, (m, n) = np.random.default_rng(2), split.train.shape
    rows, columns = rng.permutation(m), rng.permutation(n)
    split = split._replace(train=split.train[rows][:, columns], test=split.test[rows][:, columns])
    before = split.train[: m - m // 20, : n - n // 20]
    before.data &= rng.random(before.nnz) > 0.05
    whole, refit = _timed(ia.LogisticMF.auto(**given).fit, split.train)
    grown, took = _timed(ia.LogisticMF.auto(**given).fit(before).partial_fit, split.train)
    row = {"refit": score_of(whole, split), "partial_fit": score_of(grown, split)}
    return row | {"refit, s": refit, "partial_fit, s": took, "share of the time": took / refit}


def _drug_target_row(name):
    data = drug_target(name), None, *(drug_target(name, f"simmat_{s}") for s in ("dg", "dc"))
    models = {"auto": ia.LogisticMF.auto(), "defaults": ia.LogisticMF()}
    return {"set": name} | {k: m.evaluate(*data).average_precision[0] for k, m in models.items()}


def splits(quick):
    if quick:
        return {"seeded": Split.of(ratings(60, 80, seed=0))}
    sets = {"seeded": Split.of(ratings(6000, 3000, seed=1, density=1 / 18, rank=16))}
    if can_run("Last.fm, citeulike and Gowalla"):
        sets |= {name: Split.of(interactions(name), 128) for name in ("lastfm", "citeulike")}
        sets["gowalla"] = Split(*gowalla_split(), 128, "Recall@20")
    return sets


def run(out, quick):
    sets, given = splits(quick), {"rank": 4} if quick else {}
    small = {k: split for k, split in sets.items() if split.train.shape[0] <= MOST_ROWS_FOR_EASE}
    for title, chosen, row_of in (
        ("ranking", sets, functools.partial(against_als, **given)),
        ("ranking_peers", small, functools.partial(other_peers, rank=8 if quick else 256)),
        ("partial_fit", small, functools.partial(growth, **given)),
    ):
        report(out, title, [{"set": name} | row_of(split) for name, split in chosen.items()])
    if can_run("nr and gpcr") and not quick:
        report(out, "auto_drug_target", list(map(_drug_target_row, ("nr", "gpcr"))))
