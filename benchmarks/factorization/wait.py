"""What a user waits for, beside L-BFGS: a whole first call, a warm run to the end, and one to 0.1%.

Each first call has a new process. So has each other commit, which is taken from git.
"""

import functools
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import corpus, low_rank
from benchmarks.cases.factorizations import cases
from benchmarks.tools import races
from benchmarks.tools.timing import geometric_mean, release_programs, report

ROOT = Path(__file__).resolve().parents[2]
HERE = "this checkout"
RATIOS = "first call, ours / its", "to the end, its / ours", "to 0.1%, its / ours"
_WORKER = """
import pathlib, pickle, sys
sys.path[:0] = sys.argv[2:]
path = pathlib.Path(sys.argv[1])
path.write_bytes(pickle.dumps(pickle.loads(path.read_bytes())()))
"""


def _apart(package, job):
    """The result of `job` in a new process, which imports the package from that folder."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job")
        path.write_bytes(pickle.dumps(job))
        subprocess.run([sys.executable, "-c", _WORKER, path, package, ROOT], check=True)
        return pickle.loads(path.read_bytes())


def _checked_out(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit, "iadmmn_jax"], cwd=ROOT)
    (place := Path(folder, commit)).mkdir()
    subprocess.run(["tar", "-x", "-C", place], input=archive, check=True)
    return place


def _contests(half, quick):
    """For each case: its family, its name, and the function that makes its `Contest`."""
    for case in cases(True) if quick else getattr(corpus, half)():
        yield "plain logistic", f"logistic, {case.name}", functools.partial(races.logistic, case)
    for case in [] if quick else getattr(low_rank, half)():
        yield case.model, case.name, functools.partial(races.written, case)


def _rows(name, contest, packages):
    peer = races.Peer(contest)
    runs = {
        commit: _apart(package, functools.partial(races.ours, contest, peer.end))
        for commit, package in packages.items()
    }
    for commit, run in runs.items():
        variant, steps, whole = peer.fastest(peer.finish_for(run.objective))
        first = _apart(ROOT, functools.partial(races.first_lbfgs, contest, variant, steps))
        near = peer.fastest(run.target)
        ratios = run.first / first, whole / run.warm, near[2] / run.near
        yield {
            "case": name,
            "commit": commit,
            "status": run.status,
            "steps": run.steps,
            "its steps": steps,
            "steps to 0.1%": run.near_steps,
            "its steps to 0.1%": near[1],
            "first call, s": run.first,
            "to the end, s": run.warm,
            "to 0.1%, s": run.near,
            **dict(zip(RATIOS, ratios, strict=True)),
            "our end over its, %": round(100 * (run.objective / peer.end - 1), 2),
        }


def _means(rows, families):
    """Over the cases of plain logistic fits, and over the other models."""
    for commit in dict.fromkeys(row["commit"] for row in rows):
        groups = {}
        for row in rows:
            if row["commit"] == commit:
                groups.setdefault(families[row["case"]], []).append([row[k] for k in RATIOS])
        means = {name: list(map(geometric_mean, np.transpose(v))) for name, v in groups.items()}
        plain = means.pop("plain logistic", None)
        others = list(map(geometric_mean, np.transpose(list(means.values())))) if means else None
        for name, mean in (("plain logistic", plain), ("the other models", others)):
            if mean:
                yield {"case": f"geometric mean: {name}", "commit": commit} | dict(
                    zip(RATIOS, mean, strict=True)
                )


def run(out, quick, half=None, commits=(), match=""):
    half, rows, families = (half or "held-out").replace("-", "_"), [], {}
    with tempfile.TemporaryDirectory() as folder:
        packages = {HERE: ROOT} | {commit: _checked_out(commit, folder) for commit in commits}
        for family, name, make in _contests(half, quick):
            if re.search(match, name):
                families[name] = family
                rows += _rows(name, make(), packages)
                report(out, "wait", rows, show=False)
                print(*rows[-len(packages) :], sep="\n", flush=True)
                release_programs()
    report(out, "wait", [*rows, *_means(rows, families)])
