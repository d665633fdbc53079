"""`LogisticMF.auto` beside implicit's two models and EASE, with a fifth of the pairs hidden."""

import itertools
import time
import warnings

import numpy as np
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

import iadmmn_jax as ia
from benchmarks.cases import SHARED
from benchmarks.cases.factorizations import drug_target, interactions, ratings
from benchmarks.tools.timing import report

ALS_GRID = list(itertools.product((1, 4, 16), (10, 40, 160)))  # the weight of a 1, and the ridge
LOGISTIC_GRID = list(itertools.product((1, 4, 16), (0.6, 3, 15)))


def ndcg(scores, train, test, k=10):
    """Written apart from the package's own metrics."""
    scores = np.where(train, -np.inf, scores)
    best = np.argpartition(-scores, k)[:, :k]
    best = np.take_along_axis(best, np.argsort(-np.take_along_axis(scores, best, 1)), 1)
    discounts, wanted = 1 / np.log2(np.arange(2, k + 2)), test.sum(1)
    gains = np.take_along_axis(test, best, 1) @ discounts
    return float(np.mean((gains / discounts.cumsum()[np.minimum(wanted, k) - 1])[wanted > 0]))


def _best_of(fits, train, test):
    """The best score on the hidden pairs themselves, and the seconds of all the fits."""
    scores, took = [], 0.0
    for model, weight in fits:
        with threadpool_limits(1, "blas"), warnings.catch_warnings(action="ignore"):
            matrix, began = weight * sparse.csr_matrix(train, dtype=np.float32), time.perf_counter()
            model.fit(matrix, show_progress=False)
            took += time.perf_counter() - began
        scores.append(ndcg(model.user_factors @ model.item_factors.T, train, test))
    return max(scores), took


def als(rank, reg):
    from implicit.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):
        return AlternatingLeastSquares(rank, reg, use_gpu=False, random_state=0)


def _logistic(reg):
    from implicit.lmf import LogisticMatrixFactorization

    return LogisticMatrixFactorization(32, regularization=reg, iterations=50, random_state=0)


def _ease(train, reg):
    """Steck's closed form (2019), through the rows' Gram matrix, which is the smaller."""
    X = sparse.csr_array(train, dtype=np.float32)
    inverse = linalg.inv((X @ X.T).toarray() + reg * np.eye(len(train), dtype=np.float32))
    solved = (X.T @ inverse).T
    return train - reg * solved / (1 - np.sum(solved, 0, where=train))


def _row(name, Y, quick):
    test = Y & (np.random.default_rng(1).random(Y.shape, np.float32) < 0.2)
    train, times = Y & ~test, []
    matrix, given = sparse.csr_array(train), {"rank": 4} if quick else {}
    for _ in range(1 if quick else 2):
        began = time.perf_counter()
        model = ia.LogisticMF.auto(**given).fit(matrix)
        times.append(time.perf_counter() - began)
    logits = model.U_ @ model.V_ + model.col_bias_
    row = {"set": name, "auto": ndcg(logits, train, test), "its rank": model.settings_["rank"]}
    for rank in (64, 16) if quick else (64, 16, 128):
        score, took = _best_of([(als(rank, r), c) for c, r in ALS_GRID], train, test)
        row[f"ALS {rank}"] = score
        row.setdefault("nine ALS 64, s", took)
    row["logistic"] = _best_of([(_logistic(r), c) for c, r in LOGISTIC_GRID], train, test)[0]
    row["EASE"] = max(ndcg(_ease(train, reg), train, test) for reg in (30, 100, 300))
    row |= {"auto, s": times[-1], "first call, s": times[0]}
    return row | {"nine ALS 64, s": row.pop("nine ALS 64, s")}


def _drug_target_row(name):
    data = drug_target(name), None, *(drug_target(name, f"simmat_{s}") for s in ("dg", "dc"))
    models = {"auto": ia.LogisticMF.auto(), "defaults": ia.LogisticMF()}
    return {"set": name} | {k: m.evaluate(*data).average_precision[0] for k, m in models.items()}


def run(out, quick):
    sets = {"seeded": ratings(*((60, 80) if quick else (1000, 1700)), seed=0)}
    if real := SHARED.exists() and not quick:
        sets |= {name: interactions(name) for name in ("lastfm", "citeulike")}
    report(out, "ranking", [_row(name, Y, quick) for name, Y in sets.items()])
    if real:
        report(out, "auto_drug_target", list(map(_drug_target_row, ("nr", "gpcr"))))
