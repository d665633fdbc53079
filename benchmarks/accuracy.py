"""The estimator's predictions, and the speed of reading a file."""

import itertools
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import iadmmn_jax as ia
from iadmmn_jax.lmf.selection._metrics import average_precision, ndcg
from iadmmn_jax.tables._read import read_file
from iadmmn_jax.tables._table import Options

from .cases import SHARED, drug_target, ratings
from .timing import report, seconds

NRLMF = {"nr": (0.734, 0.952), "gpcr": (0.712, 0.958)}


def _as_zeros(Y, similarities, repeats):
    """Average precision when held-out pairs are trained on as zeros, as NRLMF does."""
    rng, scores = np.random.default_rng(0), []
    for _ in range(repeats):
        folds = rng.permutation(Y.size).reshape(Y.shape) % 10
        for held in (folds == fold for fold in range(10)):
            predicted = ia.LogisticMF().fit(Y * ~held, None, *similarities).predict_proba()
            scores.append(average_precision(Y.to_numpy()[held] == 1, predicted[held]))
    return float(np.nanmean(scores))


def run_drug_target(out, quick):
    rows = []
    for name in NRLMF if SHARED.exists() and not quick else ():
        Y, both = drug_target(name), [drug_target(name, f"simmat_{side}") for side in ("dg", "dc")]
        for over, given in (("pairs", both), ("pairs", []), ("rows", both), ("columns", both)):
            best = ia.LogisticMF().evaluate(Y, None, *given, over=over, repeats=5).iloc[0]
            row = {"set": name, "held out": over, "similarities": "yes" if given else "no"}
            rows.append(row | {"AP": best.average_precision, "AUC": best.auc, "NDCG@10": best.ndcg})
            if over == "pairs" and given:
                rows[-1] |= {"NRLMF AP": NRLMF[name][0], "NRLMF AUC": NRLMF[name][1]}
                rows.append(row | {"held out": "pairs, as zeros", "AP": _as_zeros(Y, both, 5)})
    report(out, "drug_target", rows)


def _recommenders(rank):
    """For each: a function from (training matrix, weight, ridge) to scores, and nine settings."""
    from implicit.als import AlternatingLeastSquares
    from implicit.lmf import LogisticMatrixFactorization

    def ours(Y, c, reg):
        return ia.LogisticMF(rank, c, reg, biases=True, tol=1e-2).fit(Y).predict_proba()

    def scores(model, Y):
        model.fit(sparse.csr_matrix(Y, dtype=np.float32), show_progress=False)
        return model.user_factors @ model.item_factors.T

    def als(Y, c, reg):
        return scores(AlternatingLeastSquares(rank, reg, c, use_gpu=False, random_state=0), Y)

    def logistic(Y, c, reg):
        return scores(
            LogisticMatrixFactorization(rank, regularization=reg, iterations=100, random_state=0),
            c * Y,
        )

    return {
        "LogisticMF": (ours, (1.0, 2.0, 4.0), (2.0, 5.0, 12.0)),
        "implicit logistic": (logistic, (1.0, 4.0, 16.0), (0.6, 3.0, 15.0)),
        "implicit ALS": (als, (1.0, 3.0, 9.0), (3.0, 15.0, 75.0)),
    }


def run_ratings(out, quick):
    """Each takes the best of nine settings on a validation split, and is scored on another."""
    from threadpoolctl import threadpool_limits

    Y = ratings(*((60, 80) if quick else (1000, 1700)), seed=0)
    draw, rows = np.random.default_rng(1).random(Y.shape), []
    train, validation, test = Y & (draw < 0.7), Y & (draw >= 0.7) & (draw < 0.8), Y & (draw >= 0.8)
    for name, (fit, *grid) in _recommenders(16).items():
        with threadpool_limits(1, "blas"), warnings.catch_warnings(action="ignore"):
            settings = list(itertools.product(*grid))[: 1 if quick else None]
            best = max(settings, key=lambda s, f=fit: ndcg(validation, f(train, *s), ~train, 10))
            began = time.perf_counter()
            scores = fit(train | validation, *best)
            took = time.perf_counter() - began
        score = ndcg(test, scores, ~(train | validation), 10)
        rows.append({"method": name, "weight, ridge": str(best), "NDCG@10": score, "fit, s": took})
    report(out, "ratings", rows)


def run_reading(out, quick):
    rng, rows = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        for kind, prefix in (("numbers", ""), ("text", "id")):
            took = {}
            for count in (1000, 10_000) if quick else (100_000, 1_000_000):
                users, items = np.divmod(rng.choice(count * 500, count, replace=False), 10_000)
                table = pd.DataFrame({"user": users, "item": items}).astype(str).radd(prefix)
                path = Path(folder) / "pairs.csv"
                table.assign(value=rng.integers(2, size=count)).to_csv(path, index=False)
                took[count] = seconds(lambda p=path: read_file(p, Options()) and None, 2)
            peer = seconds(lambda p=path: pd.read_csv(p) is None, 2)
            row = {
                "labels": kind,
                "pairs": count,
                "ours, s": took[count],
                "ours / read_csv": took[count] / peer,
            }
            rows.append(row | {"10 x pairs": took[count] / took[count // 10]})
    report(out, "reading", rows)
