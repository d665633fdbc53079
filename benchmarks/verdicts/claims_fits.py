"""Whether `converged` is true of fits: SciPy goes on from it, in float64 and plain units."""

import functools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import iadmmn_jax as ia
from benchmarks.cases import scaled_problems as scaled
from benchmarks.verdicts import changes

# A point is solved if SciPy gains less than this share of the objective,
SHARE = {"float32": 1e-3, "float64": 1e-6}
# or less than an error of this share in each unknown would cost.
DIGITS = {"float32": 1e-5, "float64": 1e-10}
LARGE = "long valley", "factorization", "plain factorization"  # SciPy takes a second on one


@functools.cache
def _judge(name):
    function = functools.partial(scaled.residuals, scaled.FAMILIES[name], xp=jnp)
    return jax.jit(function), jax.jit(jax.jacfwd(function))


def gap(name, case, z, precision, digits):
    """What SciPy gains, over what a solved point may leave."""
    with jax.enable_x64():
        values, jacobian = (
            functools.partial(lambda f, z: np.asarray(f(z, case)), f) for f in _judge(name)
        )
        z = np.clip(z, case.lower, case.upper)
        ours = np.sum(values(z) ** 2) / 2
        if not np.isfinite(ours):
            return np.inf
        rounding = np.sum((digits * np.abs(jacobian(z)) @ np.abs(z)) ** 2) / 2
        # At an offset, the judge's own sums are blurred too.
        rounding += np.finfo(float).eps * np.abs(values(z)) @ np.abs(jacobian(z)) @ np.abs(z)
        bounds = case.lower, case.upper
        limits = {"ftol": 1e-10, "xtol": 1e-15, "gtol": None, "max_nfev": 30}
        with np.errstate(all="ignore"):
            theirs = least_squares(values, z, jacobian, bounds, x_scale="jac", **limits).cost
    return (ours - theirs) / (SHARE[precision] * ours + rounding or 1)


def _instance(family, seed, bounded, change):
    """Every instance has entries in other units; a change puts a row of the loss in others."""
    case = scaled.instance(family, seed, bounded)
    case.weights[seed % len(case.weights)] *= change.unit**0.5
    start = np.clip(change.far * case.start, case.lower, case.upper)
    return case._replace(data=case.data + change.offset, start=start)


def outcomes(name, precision, bounded, seeds, change=changes.unchanged, **settings):
    """For each seed: itself, the solution, and its `gap`."""
    family = scaled.FAMILIES[name]
    parts = scaled.functions(family)
    for seed in seeds:
        how = change(seed, precision)
        case = _instance(family, seed, bounded, how)
        rounded = scaled.Instance(*(part.astype(precision) for part in case))
        with jax.enable_x64(precision == "float64"):
            problem, start = scaled.as_problem(parts, family, rounded, bounded)
            solution = ia.solve(changes.with_constant(problem, how, seed), start, **settings)
        case = scaled.Instance(*(part.astype(float) for part in rounded))
        z = np.concatenate([np.ravel(block) for block in solution.x]) / case.x_units
        tight = changes.ROUNDINGS * np.finfo(precision).eps
        yield (
            seed,
            solution,
            gap(name, case, z, precision, tight if how.offset else DIGITS[precision]),
        )


def tally(name, precision, seeds, change=changes.unchanged, kinds=(False, True)):
    counts = Counter()
    for bounded in kinds:
        found = outcomes(name, precision, bounded, seeds, change)
        counts.update(changes.tally(f"{name}, {precision}, {bounded=}", found))
    return counts
