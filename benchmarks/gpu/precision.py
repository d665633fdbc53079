"""What a GPU's mixed precision costs in steps and accuracy. A CPU rounds the same arrays."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp

import iadmmn_jax as ia
from benchmarks.cases import corpus, low_rank
from benchmarks.cases.factorizations import cases
from benchmarks.tools.timing import geometric_mean, release_programs, report
from benchmarks.verdicts import changes, claims
from iadmmn_jax.methods.adaptive.alternating import _alternating

GAP = 1e-3  # of the objective, as in the races
_MOST_STEPS = 3000


@contextlib.contextmanager
def mixed_precision():
    """JAX's caches do not know of the change, so they are emptied before and after."""
    short = {jnp.dtype("float32"): jnp.bfloat16}
    jax.clear_caches()
    with mock.patch.object(_alternating, "short_type", lambda dtype: short.get(jnp.dtype(dtype))):
        yield
    jax.clear_caches()


def course(problem, x0):
    """The last solution; and the objectives and the count of mixed steps, check by check."""
    release_programs()
    period, solution, objectives, mixed = _alternating.Alternating.period, x0, [], 0
    while len(objectives) * period < _MOST_STEPS:
        solution = ia.solve(problem, solution, max_steps=period)
        iterate = solution.state._iterate
        if solution.steps > period * len(objectives):
            objectives.append(float(solution.objective))
            mixed += period * bool(iterate.mixed and not iterate.control.newton)
        if solution.status != ia.Status.MAX_STEPS:
            break
    return solution, objectives, mixed


def compared(name, in_full, in_mixed):
    """Of two results of `course`."""
    (full, expected, _), (ours, found, mixed) = in_full, in_mixed
    target = (1 + GAP) * max(expected[-1], found[-1])
    near = [1 + sum(value > target for value in curve) for curve in (found, expected)]
    return {
        "case": name,
        "steps in full": int(full.steps),
        "steps, mixed / full": float(ours.steps / full.steps),
        "to 0.1%, mixed / full": near[0] / near[1],
        "share mixed": mixed / int(ours.steps),
        "objective over full": float(ours.objective / full.objective - 1),
        "same status": bool(ours.status == full.status),
    }


def problems(half):
    for case in cases(True) if half is None else getattr(corpus, half)():
        Y = case.make(0)
        yield case.name, ia.problems.logistic_mf(Y, case.c, case.reg), case.first_point(Y.shape, 0)
    for case in [] if half is None else getattr(low_rank, half)():
        if not case.model.startswith("listed"):  # those take Newton steps alone
            model = case.make()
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
