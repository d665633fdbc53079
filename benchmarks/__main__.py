"""Run the benchmarks, and write JSON, tables and plots."""

import argparse
import os
import pkgutil
import time
from pathlib import Path

import jax  # noqa: F401  # before the package, or a first solve inside `jit` compiles twice

from iadmmn_jax.cli._arguments import DEVICES
from iadmmn_jax.cli._runtime import choose_device, platforms_for

from .tools.timing import release_programs

# A suite is imported when it runs, so that none needs the peers of another.
SUITES = {
    "wait": "factorization.wait:run",
    "speed": "factorization.speed:run",
    "float64": "factorization.speed:run_float64",
    "plain": "factorization.speed:run_plain",
    "spellings": "factorization.spellings:run",
    "specialists": "factorization.specialists:run",
    "cold": "factorization.cold:run",
    "engine": "factorization.engine:run",
    "gpu_model": "gpu.model:run",
    "mixed_precision": "gpu.precision:run",
    "device": "gpu.timed:run",
    "paper": "factorization.paper:run",
    "applications": "applications.smooth:run",
    "analysis": "applications.analysis:run",
    "claims": "verdicts.claims:run",
    "cutest": "verdicts.cutest:run",
    "constrained": "verdicts.constrained:run",
    "nist": "verdicts.nist:run",
    "trajectories": "verdicts.constrained:run_trajectories",
    "nonsmooth": "applications.nonsmooth:run",
    "programs": "applications.programs:run",
    "drug_target": "estimator.accuracy:run_drug_target",
    "ranking": "estimator.ranking:run",
    "reading": "estimator.reading:run",
    "scale": "factorization.scale:run",
    "tiled": "estimator.tiled:run",
    "largest": "estimator.tiled:run_largest",
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)} (default: all)")
    add("--quick", action="store_true", help="tiny sizes: checks that everything runs")
    add("--device", choices=DEVICES, help="where to compute (default: JAX's choice)")
    add("--out", type=Path, default=Path("benchmarks/out"), help="the folder for the results")
    add("--half", choices=("held-out", "tuning"), help="wait: the half (default: held-out)")
    add("--commits", nargs="+", default=[], help="wait: other commits to run beside this one")
    add("--match", default="", help="wait: a regular expression for the names of the cases")
    add("--share", type=float, default=1.0, help="claims: the share of its seeds to run")
    add("--seeds", type=int, default=3, help="speed: seeds for us and L-BFGS")
    add("--other-seeds", type=int, default=3, help="speed: seeds for the peers other than L-BFGS")
    add("--fraction", type=float, default=0.03, help="paper: share of its time budget; 1 is all")
    add("--trials", type=int, default=5, help="paper: data sets, and starts on each")
    add("--reg", type=float, default=0.125, help="paper: lambda")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite {', '.join(sorted(unknown))}; choose from {', '.join(SUITES)}")
    try:
        choose_device(options.device)
    except ValueError as error:
        parser.error(str(error))
    if options.device:  # for the processes that `scale` starts
        os.environ["JAX_PLATFORMS"] = platforms_for(options.device)
    options.out.mkdir(parents=True, exist_ok=True)
    extras = {
        "speed": ["seeds", "other_seeds"],
        "wait": ["half", "commits", "match"],
        "claims": ["share"],
        "paper": ["fraction", "trials", "reg"],
    }
    for name in options.suites or SUITES:
        settings = {key: getattr(options, key) for key in extras.get(name, [])}
        began = time.monotonic()
        pkgutil.resolve_name(f"benchmarks.{SUITES[name]}")(options.out, options.quick, **settings)
        print(f"{name} took {time.monotonic() - began:.0f} s", flush=True)
        release_programs()


if __name__ == "__main__":
    main()
