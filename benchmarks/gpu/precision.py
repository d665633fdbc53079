"""What a GPU's mixed precision costs in steps and accuracy. A CPU rounds the same arrays."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import iadmmn_jax as ia
from benchmarks.cases import corpus, low_rank
from benchmarks.cases.factorizations import cases
from benchmarks.tools.races import first_at
from benchmarks.tools.timing import geometric_mean, release_programs, report
from benchmarks.verdicts import changes, claims
from iadmmn_jax.methods.adaptive.alternating import _sweeps

GAP = 1e-3  # of the objective, as in the races
_MOST_STEPS = 3000


@contextlib.contextmanager
def mixed_precision():
    """JAX's caches do not know of the change, so they are emptied before and after."""
    short = {jnp.dtype("float32"): jnp.bfloat16}
    jax.clear_caches()
    with mock.patch.object(_sweeps, "short_type", lambda dtype: short.get(jnp.dtype(dtype))):
        yield
    jax.clear_caches()


def course(problem, x0):
    release_programs()
    return ia.solve(problem, x0, max_steps=_MOST_STEPS, history=True)


def compared(name, full, ours):
    target = (1 + GAP) * max(full.objective, ours.objective)
    near = [first_at(np.asarray(run.history.objective), target) for run in (ours, full)]
    return {
        "case": name,
        "steps in full": int(full.steps),
        "steps, mixed / full": float(ours.steps / full.steps),
        "to 0.1%, mixed / full": near[0] / near[1],
        "share mixed": float(np.mean(ours.history.beta[: int(ours.steps)] > 0)),
        "objective over full": float(ours.objective / full.objective - 1),
        "same status": bool(ours.status == full.status),
    }


def problems(half):
    for case in cases(True) if half is None else getattr(corpus, half)():
        Y = case.make(0)
        yield case.name, ia.problems.logistic_mf(Y, case.c, case.reg), case.first_point(Y.shape, 0)
    for case in [] if half is None else getattr(low_rank, half)():
        model = case.make()
        if "sweeps, and" in ia.explain(model.problem(), model.x):
            yield case.name, model.problem(), model.x


def _claims(quick):
    for name, (tally, counts) in claims.families().items():
        if name.startswith("low rank") or "factor" in name:
            for change, count in zip((changes.unchanged, changes.changed), counts, strict=True):
                seeds = range(claims.FIRST_SEED, claims.FIRST_SEED + (2 if quick else count))
                found = tally("float32", seeds, change=change)
                release_programs()
                yield {"family": f"{name}, {change.__name__}", **found}
                if quick:
                    return


def run(out, quick):
    half = None if quick else "held_out"
    in_full = {name: course(*case) for name, *case in problems(half)}
    with mixed_precision():
        rows = [compared(name, in_full[name], course(*case)) for name, *case in problems(half)]
    ratios = "steps, mixed / full", "to 0.1%, mixed / full"
    mean = {key: geometric_mean(row[key] for row in rows) for key in ratios}
    report(out, "mixed_precision", [*rows, {"case": "geometric mean", **mean}])
    with mixed_precision():
        report(out, "mixed_precision_claims", list(_claims(quick)))
