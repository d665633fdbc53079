"""Whether `converged` is true: SciPy goes on, in float64 and plain units, from each result."""

import functools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import iadmmn_jax as ia
from benchmarks.cases import scaled_problems as scaled
from benchmarks.tools.timing import report
from benchmarks.verdicts import claims_low_rank, claims_with_g

# A point is solved if SciPy gains less than this share of the objective,
SHARE = {"float32": 1e-3, "float64": 1e-6}
# or less than an error of this share in each unknown would cost.
DIGITS = {"float32": 1e-5, "float64": 1e-10}
# 10,000 problems in all. SciPy takes a second on one of the large families.
LARGE, LARGE_SEEDS, SEEDS = ("long valley", "factorization", "plain factorization"), 40, 340
FIRST_SEED = 1000  # the tests take the lower ones


@functools.cache
def _judge(name):
    function = functools.partial(scaled.residuals, scaled.FAMILIES[name], xp=jnp)
    return jax.jit(function), jax.jit(jax.jacfwd(function))


def gap(name, case, z, precision):
    """What SciPy gains, over what a solved point may leave."""
    with jax.enable_x64():
        values, jacobian = (
            functools.partial(lambda f, z: np.asarray(f(z, case)), f) for f in _judge(name)
        )
        z = np.clip(z, case.lower, case.upper)
        ours = np.sum(values(z) ** 2) / 2
        if not np.isfinite(ours):
            return np.inf
        rounding = np.sum((DIGITS[precision] * np.abs(jacobian(z)) @ np.abs(z)) ** 2) / 2
        bounds = case.lower, case.upper
        limits = {"ftol": 1e-10, "xtol": 1e-15, "gtol": None, "max_nfev": 30}
        with np.errstate(all="ignore"):
            theirs = least_squares(values, z, jacobian, bounds, x_scale="jac", **limits).cost
    return (ours - theirs) / (SHARE[precision] * ours + rounding or 1)


def outcomes(name, precision, bounded, seeds, **settings):
    """For each seed: the solution, and its `gap`."""
    family = scaled.FAMILIES[name]
    parts = scaled.functions(family)
    for seed in seeds:
        case = scaled.instance(family, seed, bounded)
        rounded = scaled.Instance(*(part.astype(precision) for part in case))
        with jax.enable_x64(precision == "float64"):
            solution = ia.solve(*scaled.as_problem(parts, family, rounded, bounded), **settings)
        case = scaled.Instance(*(part.astype(float) for part in rounded))
        z = np.concatenate([np.ravel(block) for block in solution.x]) / case.x_units
        yield solution, gap(name, case, z, precision)


def _row(name, precision, seeds, kinds):
    tally = Counter()
    for bounded in kinds:
        for seed, (solution, left) in zip(
            seeds, outcomes(name, precision, bounded, seeds), strict=True
        ):
            claimed, solved = bool(solution.converged), left <= 1
            tally.update({"problems": 1, "solved and converged": int(solved and claimed)})
            tally.update({"false claims": int(claimed and not solved)})
            if claimed and not solved:
                print(f"false claim: {name}, {precision}, {bounded=}, {seed=}, gap {left:.3g}")
    return tally


def run(out, quick):
    rows, whole = [], Counter()
    with threadpool_limits(1):
        for name in ["decay"] if quick else scaled.FAMILIES:
            count = 3 if quick else LARGE_SEEDS if name in LARGE else SEEDS
            seeds = range(FIRST_SEED, FIRST_SEED + count)
            for precision in ("float32",) if quick else SHARE:
                tally = _row(name, precision, seeds, (False,) if quick else (False, True))
                whole.update(tally)
                rows.append({"family": name, "precision": precision, **tally})
                print(rows[-1], flush=True)
        seeds = range(FIRST_SEED, FIRST_SEED + (1 if quick else claims_low_rank.SEEDS))
        for name in ["Poisson"] if quick else claims_low_rank.FAMILIES:
            for precision in ("float32",) if quick else SHARE:
                whole.update(tally := claims_low_rank.tally(name, precision, seeds))
                rows.append({"family": f"low rank, {name}", "precision": precision, **tally})
                print(rows[-1], flush=True)
        seeds = range(FIRST_SEED, FIRST_SEED + (1 if quick else claims_with_g.SEEDS))
        for form in ["interior"] if quick else claims_with_g.VARIANTS:
            for precision in ("float32",) if quick else SHARE:
                families = ["trend"] if quick else claims_with_g.FAMILIES
                whole.update(tally := claims_with_g.tally(form, precision, seeds, families))
                rows.append({"family": f"with a g, {form}", "precision": precision, **tally})
                print(rows[-1], flush=True)
    report(out, "claims", [*rows, {"family": "all", **whole}])
