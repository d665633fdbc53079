"""Whether `converged` is true: of each family as it stands, and under `changes`."""

import functools
import math
from collections import Counter

from threadpoolctl import threadpool_limits

from benchmarks.cases import scaled_problems as scaled
from benchmarks.tools.timing import release_programs, report
from benchmarks.verdicts import (
    changes,
    claims_fits,
    claims_low_rank,
    claims_programs,
    claims_traps,
    claims_with_g,
)

FIRST_SEED = 8000  # the tests take the lower ones, and the stopping test was developed on those
PRECISIONS = "float32", "float64"
QUICK = "decay", "low rank, Poisson", "linear program"


def families():
    """For each name: a function that tallies seeds, and how many it gets plain and changed."""
    found = {}
    for name in scaled.FAMILIES:
        counts = (40, 8) if name in claims_fits.LARGE else (340, 30 if "factor" in name else 80)
        found[name] = functools.partial(claims_fits.tally, name), counts
    for name in claims_low_rank.FAMILIES:
        found[f"low rank, {name}"] = functools.partial(claims_low_rank.tally, name), (40, 15)
    for name in claims_traps.FAMILIES:
        found[f"trap, {name}"] = functools.partial(claims_traps.tally, name), (20, 10)
    for form in claims_with_g.VARIANTS:
        found[f"with a g, {form}"] = functools.partial(claims_with_g.tally, form), (67, 10)
    for name in claims_programs.SQUARES:
        found[f"{name} program"] = functools.partial(claims_programs.tally, name), (300, 600)
    return found


def _run(out, quick, share, suite, change):
    rows, whole = [], Counter()
    with threadpool_limits(1):
        for name, (tally, counts) in families().items():
            if quick and name not in QUICK:
                continue
            count = 3 if quick else math.ceil(share * counts[change is changes.changed])
            for precision in PRECISIONS[:1] if quick else PRECISIONS:
                found = tally(precision, range(FIRST_SEED, FIRST_SEED + count), change=change)
                whole.update(found)
                rows.append({"family": name, "precision": precision, **found})
                print(rows[-1], flush=True)
            if not quick:
                release_programs()
    report(out, suite, [*rows, {"family": "all", **whole}])


def run(out, quick, share=1.0):
    _run(out, quick, share, "claims", changes.unchanged)
    _run(out, quick, share, "changed_claims", changes.changed)
