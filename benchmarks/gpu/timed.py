"""One report on the device in use: its answers beside the CPU's, and its speed beside L-BFGS."""

import functools
import json
import os
import subprocess
import sys

import jax
import numpy as np

import iadmmn_jax as ia
from benchmarks.cases import corpus
from benchmarks.cases.factorizations import cases, paper_start, uniform
from benchmarks.factorization import speed
from benchmarks.tools import peers
from benchmarks.tools.timing import geometric_mean, release_programs, report, warm_seconds

GAP = 1e-3  # of the objective: the target of a race, and how far two devices' answers may differ
_MOST_STEPS = 2000


def _cases(quick):
    return cases(True) if quick else corpus.held_out()


def _answer(case):
    """The status of a default solve, and its objective in NumPy and float64."""
    Y = case.make(0)
    solution = ia.solve(ia.problems.logistic_mf(Y, case.c, case.reg), case.first_point(Y.shape, 0))
    U, V = (np.asarray(factor, float) for factor in solution.x)
    W = U @ V
    loss = np.sum((1 + (case.c - 1) * Y) * np.logaddexp(0, W) - case.c * Y * W)
    release_programs()
    return ia.Status(int(solution.status)).name, loss + case.reg / 2 * (np.sum(U**2) + np.sum(V**2))


def _answers_on_cpu(quick):
    """In a process of its own, as the package fits its programs to the default device."""
    command = [sys.executable, "-m", __name__, *["quick"] * quick]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    return json.loads(subprocess.check_output(command, env=environment))


def _corpus_rows(quick):
    for case, (cpu_status, cpu_objective) in zip(
        _cases(quick), _answers_on_cpu(quick), strict=True
    ):
        status, objective = _answer(case)
        above = objective / cpu_objective - 1
        times = speed.Race(case, 0, np.float32, 3e-4, max_steps=600).duel(GAP)[1]
        yield {
            "case": case.name,
            "ours, ms": 1e3 * times[speed.OURS],
            "L-BFGS / ours": times[speed.LBFGS] / times[speed.OURS],
            "status": status,
            "objective over the CPU's": above,
            "agrees": bool(status == cpu_status and abs(above) < GAP),
        }


def _multistart_row(quick):
    """Each solver runs all the starts under `vmap`, until half of them are within the gap."""
    shape, rank, count = ((20, 30), 20, 4) if quick else ((200, 200), 100, 256)
    Y = uniform(*shape, 0)
    starts = [paper_start(shape, rank, seed) for seed in range(count)]
    xs = jax.device_put(tuple(map(np.stack, zip(*starts, strict=True))))
    problem, data = ia.problems.logistic_mf(Y, 1.0, 0.25), (np.float32(Y), 1.0, 0.25)

    def ours(x, steps, history=False):
        solution = ia.solve(problem, x, tol=0, max_steps=steps, history=history)
        return solution.history.objective if history else solution.x

    def batched(function, **settings):
        run = jax.jit(jax.vmap(functools.partial(function, **settings), (0, None)))
        return functools.partial(run, xs)

    def lbfgs(x, steps, armijo):
        return peers.lbfgs(peers.objective, x, data, steps, armijo)

    runs = [batched(ours), *(batched(lbfgs, armijo=armijo) for armijo in (False, True))]
    curves = [batched(ours, history=_MOST_STEPS)(_MOST_STEPS)]
    curves += [run(_MOST_STEPS)[1][:, :_MOST_STEPS] for run in runs[1:]]
    medians = [np.median(np.nan_to_num(curve, nan=np.inf), axis=0) for curve in curves]
    target = (1 + GAP) * min(map(np.min, medians))

    def seconds_for(run, median):
        steps = speed.first_at(median, target)
        return np.inf if steps is None else warm_seconds(lambda: run(steps))

    took, *theirs = map(seconds_for, runs, medians)
    name = f"{count} starts, random {shape[0]}x{shape[1]}, r={rank}"
    return {"case": name, "ours, ms": 1e3 * took, "L-BFGS / ours": min(theirs) / took}


def run(out, quick):
    rows = list(_corpus_rows(quick))
    ratios = [row["L-BFGS / ours"] for row in rows if 0 < row["L-BFGS / ours"] < np.inf]
    mean = {"case": f"geometric mean of {len(ratios)}", "L-BFGS / ours": geometric_mean(ratios)}
    report(out, "device", [*rows, mean, _multistart_row(quick)])
    if differing := [row["case"] for row in rows if not row["agrees"]]:
        raise SystemExit(f"these answers differ from the CPU's: {'; '.join(differing)}")


if __name__ == "__main__":
    print(json.dumps([_answer(case) for case in _cases("quick" in sys.argv)]))
