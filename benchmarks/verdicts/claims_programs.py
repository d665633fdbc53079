"""Whether the status of a small linear or quadratic program is true.

HiGHS tells whether it is bounded, and solves it if it is linear; IPOPT solves the others. Both
work in float64, on the program as it was before any change.
"""

import functools
from typing import NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, milp

import iadmmn_jax as ia
from benchmarks.verdicts import changes

ROWS, UNKNOWNS, EQUALITIES = 10, 16, 5
SQUARES = {"linear": 0, "quadratic": 3}  # the rank of the objective's Hessian
SHARE = {"float32": 1e-3, "float64": 1e-6}  # of the objective, and of a row's terms


class Program(NamedTuple):
    """Minimise c'x + |R x|^2 / 2, with lower <= A x <= upper and x >= 0."""

    A: np.ndarray
    c: np.ndarray
    R: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def objective(self, x):
        return self.c @ x + np.sum((self.R @ x) ** 2) / 2


def instance(name, seed):
    """Sparse whole numbers over several decades, around a degenerate feasible point."""
    rng = np.random.default_rng(seed)

    def sparse(shape, least, density, decades):
        digits = rng.integers(least, 10, shape) * (rng.random(shape) < density)
        return digits * 10.0 ** rng.integers(0, decades, shape)

    A = sparse((ROWS, UNKNOWNS), -9, 0.25, 3)
    upper = A @ sparse(UNKNOWNS, 0, 0.6, 4)
    lower = np.where(np.arange(ROWS) < EQUALITIES, upper, -np.inf)
    R = sparse((SQUARES[name], UNKNOWNS), -9, 0.2, 1) / 8
    return Program(A, sparse(UNKNOWNS, -2, 1, 1), R, lower, upper)


def has_ray(program):
    """Whether the objective falls without limit: along a direction that no row or square stops."""
    A, c, R, lower, _ = program
    rows = LinearConstraint(A, np.where(np.isfinite(lower), 0, -np.inf), 0)
    flat = [LinearConstraint(R, 0, 0)] if len(R) else []
    return milp(c, constraints=[rows, *flat], bounds=(0, 1)).fun < -1e-9


@functools.cache
def _ipopt(squares):
    x, c = casadi.SX.sym("x", UNKNOWNS), casadi.SX.sym("c", UNKNOWNS)
    A, R = casadi.SX.sym("A", ROWS, UNKNOWNS), casadi.SX.sym("R", squares, UNKNOWNS)
    statement = {"x": x, "f": c.T @ x + casadi.sumsqr(R @ x) / 2, "g": A @ x}
    statement["p"] = casadi.vertcat(casadi.vec(A), c, casadi.vec(R))
    options = {"print_level": 0, "sb": "yes", "bound_relax_factor": 1e-12, "tol": 1e-11}
    return casadi.nlpsol("judge", "ipopt", statement, {"print_time": False, "ipopt": options})


def _least(program):
    A, c, R, lower, upper = program
    if not len(R):
        return milp(c, constraints=LinearConstraint(A, lower, upper)).fun
    data = np.concatenate([A.T.ravel(), c, R.T.ravel()])
    return float(_ipopt(len(R))(p=data, lbx=0, lbg=lower, ubg=upper)["f"])


def error(program, x, prices, offset, precision):
    """How far x is from solved, over what is allowed: the share, and what rounding x would cost.

    The data are whole numbers, so 1 is the least that a row or the objective is compared with.
    """
    if has_ray(program):
        return np.inf
    A, c, R, lower, upper = program
    rounding = changes.ROUNDINGS * np.finfo(precision).eps * np.abs(x + offset)
    violation = np.abs(A @ x - np.clip(A @ x, lower, upper))
    of_rows = violation / (SHARE[precision] * (1 + np.abs(A) @ np.abs(x)) + np.abs(A) @ rounding)
    best, slopes = _least(program), np.abs(c + R.T @ R @ x) + np.abs(prices) @ np.abs(A)
    allowed = SHARE[precision] * (1 + abs(best)) + slopes @ rounding
    return max(of_rows.max(), abs(program.objective(x) - best) / allowed)


def _F(x, args):
    _, c, R, origin = args
    return c @ x + jnp.sum((R @ (x - origin)) ** 2) / 2 if len(R) else c @ x


def _h(x, args):
    return args[0] @ x


def solved(program, change, seed, precision):
    """The solution, and its x and multipliers in the program's own units.

    An offset moves the origin. Units are powers of 2, which leave the data exact.
    """
    (A, c, R, lower, upper), offset = program, np.round(change.offset)
    rows, columns = np.ones(ROWS), np.ones(UNKNOWNS)
    scaled = rows if seed // 5 % 2 else columns
    scaled[seed // 10 % len(scaled)] = 2.0 ** np.round(np.log2(change.unit))
    origin, shift = offset * columns, offset * A.sum(1)
    problem = ia.Problem(
        F=_F,
        h=_h,
        f=ia.prox.box(origin, np.inf),
        g=ia.prox.box(rows * (lower + shift), rows * (upper + shift)),
        args=(rows[:, None] * A / columns, c / columns, R / columns, origin),
    )
    start = origin + (change.far - 1) * columns
    with jax.enable_x64(precision == "float64"):
        solution = ia.solve(changes.with_constant(problem, change, seed), start.astype(precision))
    x, prices = (np.asarray(v, float) for v in (solution.x, solution.multiplier))
    return solution, x / columns - offset, prices * rows


def outcomes(name, precision, seeds, change=changes.unchanged):
    """For each seed: itself, the solution, and its `error`."""
    for seed in seeds:
        program, how = instance(name, seed), change(seed, precision)
        solution, x, prices = solved(program, how, seed, precision)
        yield seed, solution, error(program, x, prices, np.round(how.offset), precision)


def tally(name, precision, seeds, change=changes.unchanged):
    """Every program is feasible, so `INFEASIBLE` is a false claim; as is a wrong `UNBOUNDED`."""
    found = list(outcomes(name, precision, seeds, change))
    counts = changes.tally(f"{name} program, {precision}", found)
    for seed, solution, _ in found:
        status, ray = ia.Status(int(solution.status)), has_ray(instance(name, seed))
        said = status == ia.Status.UNBOUNDED
        counts.update({"unbounded": int(ray), "found unbounded": int(ray and said)})
        if status == ia.Status.INFEASIBLE or (said and not ray):
            counts.update({"false claims": 1})
            print(f"false claim: {name} program, {precision}, {seed=}, {status.name}")
    return counts
