"""Large problems. Each runs in a process of its own, so that its peak memory is its own."""

import json
import os
import re
import resource
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy.special import expit

import iadmmn_jax as ia
from benchmarks.applications.smooth import _smooth
from benchmarks.factorization.engine import peak_bytes, solve_bytes, step_seconds
from benchmarks.factorization.speed import first_at
from benchmarks.tools import peers
from benchmarks.tools.timing import once, report

P = ia.problems


def resident_gb():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def dense(m, n, rank):
    Y = np.random.default_rng(0).random((m, n), np.float32) < 0.05
    problem, x = P.logistic_mf(Y), P.logistic_mf_start(jax.random.key(0), (m, n), rank)
    return {
        "seconds a step": step_seconds(problem, x, steps=8),
        "compiled GB": solve_bytes(problem, x) / 1e9,
        "process GB": resident_gb(),
    }


def listed(m, n, rank, count):
    rng = np.random.default_rng(0)
    rows = np.sort(rng.integers(m, size=count))
    columns = (n * rng.random(count) ** 2).astype(int)
    logits = np.sum(rng.normal(size=(m, 4))[rows] * rng.normal(size=(n, 4))[columns], 1)
    values = rng.random(count) < expit(2 * logits)
    problem = P.logistic_mf_entries(rows, columns, values, (m, n), reg=3.0)
    x = P.logistic_mf_start(jax.random.key(0), (m, n), rank)
    ia.solve(problem, x, max_steps=0).x[0].block_until_ready()
    result = {}
    took = once(lambda: result.setdefault("ours", ia.solve(problem, x, max_steps=30).objective))
    row = {"compiled GB": solve_bytes(problem, x) / 1e9, "process GB": resident_gb()}
    lbfgs = peers.compiled(peers.lbfgs, _smooth)
    jax.block_until_ready(lbfgs(x, problem, 0))
    each = once(lambda: result.setdefault("theirs", lbfgs(x, problem, 50)[1])) / 50
    steps = first_at(result["theirs"], result["ours"])
    return row | {
        "objective": float(result["ours"]),
        "seconds": took,
        "optax.lbfgs, seconds": f"over {50 * each:.0f}" if steps is None else steps * each,
    }


def collectives(text):
    """(operation, numbers sent) for each collective of a compiled program."""
    pattern = (
        r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
    )
    return [
        (name, sum(int(np.prod(json.loads(shape))) for shape in re.findall(r"\[[\d,]*\]", types)))
        for types, name in re.findall(pattern, text)
    ]


def by_rows(mesh, Y, x):
    rows, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (mesh.axis_names, ()))
    return jax.device_put((Y, x), (rows, (rows, whole)))


def sharded(m, n, rank):
    Y, x = np.zeros((m, n), np.int8), P.logistic_mf_start(jax.random.key(0), (m, n), rank)
    inputs = by_rows(Mesh(np.array(jax.devices()), ("rows",)), Y, x)

    def solve(Y, x):
        return ia.solve(P.logistic_mf(Y), x)

    sent = collectives(jax.jit(solve).lower(*inputs).compile().as_text())
    return {
        "devices": jax.device_count(),
        "memory a device / on one": peak_bytes(solve, *inputs) / peak_bytes(solve, Y, x),
        "largest collective": max(count for _, count in sent),
        "r n + r r": rank * n + rank**2,
    }


def apart(module, name, *arguments, **environment):
    command = [sys.executable, "-m", module, name, *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=os.environ | environment)
    return {"size": ", ".join(f"{a:,}" for a in arguments), **json.loads(done.stdout)}


def run(out, quick):
    sides = (100,) if quick else (3162, 10_000)
    report(out, "dense", [apart(__name__, "dense", side, side, 50) for side in sides])
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    report(out, "sharded", [apart(__name__, "sharded", sides[-1], sides[-1], 50, **flags)])
    size = (200, 50, 4, 2000) if quick else (200_000, 50_000, 32, 5_000_000)
    report(out, "listed", [apart(__name__, "listed", *size)])


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*map(int, sys.argv[2:]))))
