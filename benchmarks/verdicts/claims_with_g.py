"""Whether `converged` is true with a g, at any offset and in any units.

IPOPT solves each problem in float64, in plain units and with its offset taken off.
"""

import functools
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import iadmmn_jax as ia
from benchmarks.verdicts import changes

SHARE = {"float32": 1e-3, "float64": 1e-6}  # of the objective, and of the data's spread in a row
# The form that each gets: a term of the user's own is not known to be piecewise linear.
VARIANTS = {"nested": (20, True), "interior": (300, False), "splitting": (300, True)}
SEEDS = 67  # about 2,000 problems in all


class Family(NamedTuple):
    """Half the squared distance from a series, with a term on rows that no offset changes."""

    rows: Callable
    limits: tuple | None  # of the rows; None for an l1 loss


FAMILIES = {
    "trend": Family(lambda x, xp: xp.diff(x, 2, axis=0), None),
    "levels": Family(lambda x, xp: xp.diff(x, axis=0), None),
    "rising": Family(lambda x, xp: xp.diff(x, axis=0), (0.0, np.inf)),
    "smooth": Family(lambda x, xp: xp.diff(x, 2, axis=0), (-0.02, 0.02)),
    "seasons": Family(lambda x, xp: x[5:] - x[:-5], (0.1, 0.1)),
}


class Instance(NamedTuple):
    series: np.ndarray  # with its offset and in its units, rounded to the precision
    offset: float
    unit: float  # of x
    row_unit: float
    cost_unit: float
    weight: float


def instance(points, seed, precision):
    rng = np.random.default_rng(seed)
    plain = np.interp(np.linspace(0, 4, points), range(5), 3 * rng.normal(size=5))
    plain += 0.5 * rng.normal(size=points)
    offset = rng.choice([0, 1, -1]) * 10 ** rng.uniform(1, 3.5 if precision == "float32" else 8)
    unit, row_unit, cost_unit = 10 ** rng.uniform(-3, 3, 3)
    series = (unit * (plain + offset)).astype(precision)
    return Instance(series, offset, unit, row_unit, cost_unit, 10 ** rng.uniform(-0.5, 2))


@functools.cache
def _functions(name):
    rows = FAMILIES[name].rows
    return {
        "F": lambda x, args: args[1] * jnp.sum((x - args[0]) ** 2) / 2,
        "h": lambda x, args: args[2] * rows(x, jnp),
    }


def problem(name, case, own_term):
    limits = FAMILIES[name].limits
    if limits is None:
        term = ia.prox.l1(case.cost_unit * case.weight / case.row_unit)
    else:
        term = ia.prox.box(*(case.row_unit * end for end in limits))
    if own_term:
        term = ia.prox.Term(jax.tree_util.Partial(_call, term.value), term.prox, True, True)
    args = case.series, case.cost_unit / case.unit**2, case.row_unit / case.unit
    return ia.Problem(**_functions(name), g=term, args=args)


def _call(function, *inputs):
    return function(*inputs)


@functools.cache
def _judge(name, points):
    """The rows' matrix, and IPOPT. For a loss it solves the dual, which has only bounds."""
    family = FAMILIES[name]
    matrix = family.rows(np.eye(points), np)
    rows, series = casadi.DM(sparse.csc_matrix(matrix)), casadi.SX.sym("series", points)
    if family.limits is None:
        u = casadi.SX.sym("u", len(matrix))
        statement = {"x": u, "f": casadi.sumsqr(series - rows.T @ u) / 2}
    else:
        x = casadi.SX.sym("x", points)
        statement = {"x": x, "f": casadi.sumsqr(x - series) / 2, "g": rows @ x}
    options = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "tol": 1e-12}
    options = {"print_time": False, "ipopt": options}
    return matrix, casadi.nlpsol("judge", "ipopt", statement | {"p": series}, options)


def error(name, case, x, precision):
    """How far x is from solved, over what is allowed: the share, and what rounding x would cost."""
    (matrix, solver), limits = _judge(name, len(x)), FAMILIES[name].limits
    series, z = (np.asarray(v, float) / case.unit - case.offset for v in (case.series, x))
    rounding = np.finfo(precision).eps * np.abs(matrix) @ np.abs(z + case.offset)
    ours, rows = np.sum((z - series) ** 2) / 2, matrix @ z
    if limits is None:
        best = series @ series / 2 - float(solver(p=series, lbx=-case.weight, ubx=case.weight)["f"])
        ours, prices, excess = ours + case.weight * np.abs(rows).sum(), case.weight, 0
    else:
        result = solver(p=series, lbg=limits[0], ubg=limits[1])
        best, prices = float(result["f"]), np.abs(result["lam_g"].full().ravel())
        violation = np.abs(rows - np.clip(rows, *limits))
        excess = np.max(violation / (SHARE[precision] * series.std() + 8 * rounding))
    return max(abs(ours - best) / (SHARE[precision] * best + np.sum(prices * rounding) / 2), excess)


def outcomes(name, form, precision, seeds, change=changes.unchanged):
    """For each seed: itself, the solution, and its `error`.

    Every instance has its own offset and units, so a change adds only its constant and its start.
    """
    points, own_term = VARIANTS[form]
    for seed in seeds:
        case, how = instance(points, seed, precision), change(seed, precision)
        how = how._replace(constant=how.constant * case.cost_unit)
        away = (how.far - 1) * case.unit * np.cos(np.arange(points))
        with jax.enable_x64(precision == "float64"):
            stated = changes.with_constant(problem(name, case, own_term), how, seed)
            solution = ia.solve(stated, (case.series + away).astype(precision))
        assert solution.form == form
        yield seed, solution, error(name, case, solution.x, precision)


def tally(form, precision, seeds, families=FAMILIES, change=changes.unchanged):
    counts = Counter()
    for name in families:
        found = outcomes(name, form, precision, seeds, change)
        counts.update(changes.tally(f"{name}, {form}, {precision}", found))
    return counts
