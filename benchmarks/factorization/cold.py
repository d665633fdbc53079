"""The first call in a new process, compiling included, and the command's start-up.

As a module, this runs one of the first calls below and prints its seconds.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
T = np.linspace(0, 2, 50, dtype=np.float32)
READINGS = 2 * np.exp(-3 * T) + 0.5 + 0.01 * np.sin(40 * T)


def _factorization(ours):
    """The steps are about those that each needs for 0.1%, and are a small part of the time."""
    from benchmarks.cases import factorizations
    from benchmarks.tools import peers
    from iadmmn_jax import problems, solve

    Y = factorizations.uniform(200, 200, 0)
    x, data = factorizations.paper_start(Y.shape, 100, 0), (Y.astype(np.float32), 1.0, 0.25)
    if ours:
        return lambda: solve(problems.logistic_mf(Y), x, tol=0, max_steps=24)
    return lambda: peers.compiled(peers.lbfgs, peers.objective, tuned=False)(x, data, 60)


def _fit(ours):
    import jax.numpy as jnp
    import optimistix

    from iadmmn_jax import problems, solve

    def model(b, t):
        return b[0] * jnp.exp(-b[1] * t) + b[2]

    start, solver = np.ones(3, np.float32), optimistix.LevenbergMarquardt(1e-4, 1e-4)
    if ours:
        return lambda: solve(
            problems.regression(lambda x, t: model(x[0], t), T, READINGS), (start,)
        )
    return lambda: (
        optimistix.least_squares(lambda b, _: model(b, T) - READINGS, solver, start).value
    )


CALLS = {"factorization": (_factorization, "optax.lbfgs"), "small fit": (_fit, "Optimistix LM")}


def _python(*arguments, cache=None):
    """What a new process prints, and its seconds."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    if cache is not None:
        environment["JAX_COMPILATION_CACHE_DIR"] = cache
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    began = time.perf_counter()
    output = subprocess.check_output([sys.executable, *arguments], cwd=ROOT, env=environment)
    return output, time.perf_counter() - began


def _first_call(name, who, cache=None):
    return float(_python("-m", __name__, name, who, cache=cache)[0])


def _row(what, peer, rounds, ours, theirs):
    our, their = np.median([(ours(), theirs()) for _ in range(rounds)], axis=0).tolist()
    return {
        "what": what,
        "ours, s": our,
        "peer": peer,
        "peer, s": their,
        "ours / peer": our / their,
    }


def run(out, quick):
    from benchmarks.tools.timing import report

    rows, rounds = [], 1 if quick else 3
    for name, (_, peer) in {}.items() if quick else CALLS.items():
        with tempfile.TemporaryDirectory() as folder:
            for what, cache in ((name, None), (f"{name}, from the persistent cache", folder)):
                calls = [functools.partial(_first_call, name, w, cache) for w in ("ours", "peer")]
                for fill_cache in calls if cache else ():
                    fill_cache()
                rows.append(_row(what, peer, rounds, *calls))
    commands = ("-m", "iadmmn_jax", "--help"), ("-c", "import jax")
    starts = (lambda command=command: _python(*command)[1] for command in commands)
    report(out, "cold", [*rows, _row("iadmmn --help", "import jax", rounds, *starts)])


if __name__ == "__main__":
    import jax

    from benchmarks.tools.timing import once

    jax.devices()
    print(once(CALLS[sys.argv[1]][0](sys.argv[2] == "ours")))
