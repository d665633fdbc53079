"""Constrained and nonsmooth problems at real sizes, in float64, against sparse solvers."""

import functools

import jax
import numpy as np

import iadmmn_jax as ia
from benchmarks.cases import curved_programs, programs
from benchmarks.tools import program_peers as peers
from benchmarks.tools.timing import geometric_mean, once, release_programs, report, seconds
from iadmmn_jax._engine._solve import compiled_solve, limits_for, prepare

SHARE, VIOLATION, MOST_STEPS = 1e-6, 1e-7, 300
SPECIALISTS = {
    "fatrop": (peers.fatrop, ("cart,", "pendulum", "Van der Pol", "unicycle")),
    "HiGHS": (peers.highs, ("LP", "quantile")),
    "sparse LM": (peers.levenberg_marquardt, ("pose", "bundle")),
}


def _timed(case, solve):
    """A peer's seconds, objective and steps. One that ends infeasible takes for ever."""
    results = []
    first = once(lambda: results.extend(solve()))
    (objective, violation), took = case.judge(results[0]), first if first > 1 else seconds(solve)
    return (took, objective, results[1]) if violation < 1e-6 else (np.inf, np.inf, results[1])


def _row(name, case):
    solve = functools.partial(ia.solve, case.problem(), case.x0, max_steps=MOST_STEPS)
    first, solution = once(solve), solve()
    ours, (objective, violation) = seconds(solve), case.judge(solution.x)
    model = peers.Symbolic(case)
    runs = [_timed(case, peers.ipopt(model, strategy)) for strategy in ("monotone", "adaptive")]
    theirs, best, steps = min(runs)
    excess = (objective - best) / abs(best)
    row = {"case": name, "unknowns": sum(block.size for block in case.x0), "form": solution.form}
    row |= {"status": ia.Status(int(solution.status)).name, "steps": int(solution.steps)}
    row |= {"its steps": steps, "excess": f"{excess:.0e}"}
    row |= {"solved": bool(solution.converged and excess < SHARE and violation < VIOLATION)}
    row |= {"first call, s": first, "ours, ms": 1e3 * ours, "IPOPT / ours": theirs / ours}
    for peer, (build, names) in SPECIALISTS.items():
        if name.startswith(names):
            took, reached, _ = _timed(case, build(model))
            row[f"{peer} / ours"] = took / ours if reached < best + 1e-4 * abs(best) else np.inf
    print(row, flush=True)
    release_programs()
    return row


def _time_and_memory(case):
    bound, start = prepare(problem := case.problem(), case.x0, None)
    use = (
        compiled_solve.lower(0, bound, start, limits_for(np.float64, None, MOST_STEPS))
        .compile()
        .memory_analysis()
    )
    memory = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    solve = functools.partial(ia.solve, problem, case.x0)
    assert solve().converged
    return np.array([seconds(solve, 2), memory])


def _growth(name, build, steps):
    time, memory = _time_and_memory(build(10 * steps)) / _time_and_memory(build(steps))
    return {"case": f"{name}, {steps} to {10 * steps} steps", "time": time, "memory": memory}


def _table(out, title, cases):
    rows = [_row(name, build()) for name, build in cases.items()]
    ratios = [row["IPOPT / ours"] for row in rows if row["IPOPT / ours"] < np.inf]
    whole = {"case": "all", "solved": sum(row["solved"] for row in rows)}
    report(out, title, [*rows, whole | {"IPOPT / ours": geometric_mean(ratios)}])


def run(out, quick):
    cases = {"cart, 50 steps": lambda: programs.cart(50)} if quick else programs.CASES
    with jax.enable_x64():
        _table(out, "programs", cases)
        if not quick:
            _table(out, "programs-curved", curved_programs.CASES)
            horizons = ("cart", programs.cart, 500), ("Van der Pol", programs.van_der_pol, 500)
            report(out, "programs-growth", [_growth(*horizon) for horizon in horizons])
