"""Run the benchmarks, and write JSON, tables and plots."""

import argparse
import os
import time
from pathlib import Path

from iadmmn_jax.cli._arguments import DEVICES
from iadmmn_jax.cli._runtime import choose_device, platforms_for

from .applications import nonsmooth, programs, smooth
from .estimator import accuracy, ranking, reading, tiled
from .factorization import cold, engine, low_rank, paper, scale, specialists, speed
from .gpu import model, precision, timed
from .tools.timing import release_programs
from .verdicts import claims, constrained, cutest, nist

SUITES = {
    "speed": speed.run,
    "corpus": speed.run_corpus,
    "float64": speed.run_float64,
    "plain": speed.run_plain,
    "low_rank": low_rank.run,
    "spellings": low_rank.run_spellings,
    "specialists": specialists.run,
    "cold": cold.run,
    "engine": engine.run,
    "gpu_model": model.run,
    "mixed_precision": precision.run,
    "device": timed.run,
    "paper": paper.run,
    "applications": smooth.run,
    "claims": claims.run,
    "cutest": cutest.run,
    "constrained": constrained.run,
    "nist": nist.run,
    "trajectories": constrained.run_trajectories,
    "nonsmooth": nonsmooth.run,
    "programs": programs.run,
    "drug_target": accuracy.run_drug_target,
    "ranking": ranking.run,
    "reading": reading.run,
    "scale": scale.run,
    "tiled": tiled.run,
    "largest": tiled.run_largest,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)} (default: all)")
    add("--quick", action="store_true", help="tiny sizes: checks that everything runs")
    add("--device", choices=DEVICES, help="where to compute (default: JAX's choice)")
    add("--out", type=Path, default=Path("benchmarks/out"), help="the folder for the results")
    add("--half", choices=("held-out", "tuning"), help="corpus, low_rank: only this half")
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
        "corpus": ["half"],
        "low_rank": ["half"],
        "paper": ["fraction", "trials", "reg"],
    }
    for name in options.suites or SUITES:
        settings = {key: getattr(options, key) for key in extras.get(name, [])}
        began = time.monotonic()
        SUITES[name](options.out, options.quick, **settings)
        print(f"{name} took {time.monotonic() - began:.0f} s", flush=True)
        release_programs()


if __name__ == "__main__":
    main()
