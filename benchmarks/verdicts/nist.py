"""The NIST regressions from both of their starts, against the certified parameters."""

import jax

import iadmmn_jax as ia
from benchmarks.cases import can_run, nist
from benchmarks.tools.timing import report
from benchmarks.verdicts.tally import tally


def _rows(name):
    model, data = nist.MODELS[name], nist.read(name)
    problem = ia.problems.regression(lambda x, t: model(x[0], t), data.x, data.y)
    for number, start in enumerate(data.starts, 1):
        solution = ia.solve(problem, (start,))
        yield {
            "problem": f"{name}, start {number}",
            "status": ia.Status(int(solution.status)).name,
            "steps": int(solution.steps),
            "solved": data.matched_by(solution.x[0]),
        }


def run(out, quick):
    if not can_run("the NIST regressions"):
        return
    with jax.enable_x64():
        rows = [row for name in (["DanWood"] if quick else nist.MODELS) for row in _rows(name)]
    summary = tally(rows)
    report(out, "nist", [summary], problems=rows)
