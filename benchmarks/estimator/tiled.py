"""The exact objective of a large sparse table. Each fit has a process, and a peak, of its own."""

import json
import sys
import time

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

import iadmmn_jax as ia
from benchmarks.estimator.ranking import als
from benchmarks.factorization.scale import apart, resident_gb
from benchmarks.tools.timing import report
from iadmmn_jax._model.low_rank import _tiles

GIB = 1e9 / 2**30


def table(m, n, count, groups=50):
    """Uneven counts. Half of a row's ones are moved to the columns of its own group."""
    rng, parts = np.random.default_rng(0), []
    for start in range(0, m, height := -(-m // 20)):
        size = int(1.04 * count / 20)  # a few will be repeats
        rows = (min(height, m - start) * rng.random(size) ** 1.5).astype(np.int32)
        columns = (n * rng.random(size) ** 2).astype(np.int32)
        own = np.minimum(columns // groups * groups + rows % groups, n - 1)
        columns = np.where(rng.random(size) < 0.5, own, columns)
        shape = min(height, m - start), n
        parts.append(sparse.csr_array((np.ones(size, bool), (rows, columns)), shape=shape))
    return sparse.vstack(parts, "csr")


def _timed_fit(Y, rank, steps, tol):
    """The objective's curve, with the seconds at each point of it, after compiling."""
    from iadmmn_jax.lmf.fitting._driver import tqdm

    times, show = [], tqdm.set_postfix_str
    tqdm.set_postfix_str = lambda *_, **__: times.append(time.perf_counter())
    began = time.perf_counter()
    try:
        model = ia.LogisticMF(rank, reg=30.0, biases=True, tol=tol, max_steps=steps).fit(Y)
    finally:
        tqdm.set_postfix_str = show
    curve = np.c_[model.curves_[0], np.array(times) - times[0]]
    return {"curve": curve.tolist(), "whole, s": time.perf_counter() - began, "ones": Y.nnz}


def fit(m, n, count, rank, steps, dense):
    _tiles.LARGE = np.inf if dense else 0
    return _timed_fit(table(m, n, count), rank, steps, 0) | {"GiB": GIB * resident_gb()}


def largest(m, n, count, rank):
    _tiles.LARGE, Y = 0, table(m, n, count)
    row = _timed_fit(Y, rank, 10_000, 1e-2) | {"GiB": GIB * resident_gb()}
    steps, _, seconds = row.pop("curve")[-1]
    with threadpool_limits(1, "blas"):
        began = time.perf_counter()
        als(rank, 40).fit(sparse.csr_matrix(Y, dtype=np.float32), show_progress=False)
    return row | {
        "steps": steps,
        "a step, s": seconds / steps,
        "ALS, s": time.perf_counter() - began,
    }


def run(out, quick):
    size = (300, 200, 2000, 4, 8) if quick else (24_000, 9000, 10**6, 16, 120)
    runs = {"tiled": apart(__name__, "fit", *size, 0)}
    if not quick:
        runs["dense"] = apart(__name__, "fit", *size, 1)
    target, rows = 1.001 * min(run["curve"][-1][1] for run in runs.values()), []
    for form, run in runs.items():
        steps, _, took = next((p for p in run["curve"] if p[1] <= target), [np.inf] * 3)
        row = {"form": form, "ones": run["ones"], "GiB": run["GiB"], "steps": steps}
        rows.append(row | {"seconds": took, "a step, s": run["curve"][-1][2] / run["curve"][-1][0]})
    report(out, "tiled", rows, curves={form: run["curve"] for form, run in runs.items()})


def run_largest(out, quick):
    if not quick:
        report(out, "largest", [apart(__name__, "largest", 140_000, 27_000, 20 * 10**6, 32)])


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*map(int, sys.argv[2:]))))
