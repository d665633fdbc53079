"""Whether `converged` is true from symmetric starts, on kinks, and with too many components.

SciPy judges in float64. It goes on from the returned point, moved by a millionth so that it too
can leave a saddle. A kink or a sphere has its exact minimum instead.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from scipy.optimize import linprog, minimize

import iadmmn_jax as ia
from benchmarks.verdicts import changes

SHARE = 1e-3  # of the objective, in either precision
TIMES = np.linspace(0, 6, 80)


class Case(NamedTuple):
    problem: ia.Problem
    start: Any
    method: Any = None
    least: float | None = None  # where it is known


def _squares(y, data):
    return jnp.sum((y - data) ** 2) / 2


def _product(x, data):
    return x[0] @ x[1]


def _table(rng):
    planted = rng.exponential(size=(40, 3)) @ rng.exponential(size=(3, 30))
    return np.abs(planted + 0.05 * rng.normal(size=planted.shape))


def _nmf(table, start, method=None):
    terms = (ia.prox.nonnegative(),) * 2
    return Case(ia.Problem(_product, _squares, f=terms, args=table), start, method)


def _symmetric(rng):
    """Constant factors, zeros, or a zero column in both."""
    U, V = rng.random((40, 3)), rng.random((3, 30))
    U[:, 2], V[2] = 0, 0
    level = rng.choice([0, rng.uniform(0.1, 3)])
    return (U, V) if rng.random() < 0.3 else (0 * U + level, 0 * V + level)


def _symmetric_nmf(method, rng):
    return _nmf(_table(rng), _symmetric(rng), method)


def _symmetric_factors(method, rng):
    return Case(ia.Problem(_product, _squares, args=_table(rng)), _symmetric(rng), method)


def _large_column(rng):
    table = _table(rng) * np.r_[10 ** rng.uniform(2, 4), np.ones(29)]
    return _nmf(table, (rng.random((40, 3)), rng.random((3, 30))))


def _over_ranked_nmf(rng):
    return _nmf(_table(rng), (rng.random((40, 5)), rng.random((5, 30))))


def _tensor(x, data):
    return jnp.einsum("ir,jr,kr->ijk", *x)


def _over_ranked_cp(rng):
    sides = 12, 10, 8
    data = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(k, 3)) for k in sides))
    problem = ia.Problem(_tensor, _squares, args=data + 0.05 * rng.normal(size=sides))
    return Case(problem, tuple(0.5 * rng.normal(size=(k, 5)) for k in sides))


def _exponentials(x, data):
    return x[0] * jnp.exp(-x[1] * TIMES) + x[2] * jnp.exp(-x[3] * TIMES)


def _two_exponentials(method, rng):
    a, k, b, m = rng.uniform([1, 2, 1, 0.1], [3, 5, 2, 0.5])
    data = a * np.exp(-k * TIMES) + b * np.exp(-m * TIMES) + 0.005 * rng.normal(size=len(TIMES))
    return Case(ia.Problem(_exponentials, _squares, args=data), np.ones(4), method)


def _quadratic_form(x, matrix):
    return x @ matrix @ x


def _length(x, matrix):
    return x @ x


def _sphere(method, rng):
    """The rows of a circulant matrix have equal sums, so that ones are stationary."""
    row = rng.random(6)
    matrix = np.array([np.roll(row, k) for k in range(6)])
    matrix = matrix + matrix.T + 6 * np.eye(6)
    problem = ia.Problem(h=_length, F=_quadratic_form, g=ia.prox.equal_to(1.0), args=matrix)
    return Case(problem, np.ones(6), method, np.linalg.eigvalsh(matrix)[0])


def _misfit(x, args):
    return args[0] @ x - args[1]


def _pinball(y, args):
    return jnp.sum(jnp.maximum(args[2] * y, (args[2] - 1) * y))


def _quantile_in_G(rng):
    design, q = np.c_[np.ones(60), rng.normal(size=(60, 7))], rng.choice([0.5, 0.9, 0.99])
    data = design @ rng.normal(size=8) + 10 ** rng.uniform(-2, 0) * rng.laplace(size=60)
    costs = np.r_[np.zeros(16), np.full(60, q), np.full(60, 1 - q)]
    least = linprog(costs, A_eq=np.c_[design, -design, -np.eye(60), np.eye(60)], b_eq=data).fun
    return Case(ia.Problem(_misfit, _pinball, args=(design, data, q)), np.zeros(8), None, least)


def _with(family, method):
    return functools.partial(family, method)


FAMILIES: dict[str, Callable[..., Case]] = {
    "symmetric NMF": _with(_symmetric_nmf, None),
    "symmetric NMF, joint": _with(_symmetric_nmf, ia.Adaptive("joint")),
    "symmetric NMF, IADMMn": _with(_symmetric_nmf, ia.IADMMn()),
    "symmetric factors, optax.lbfgs": _with(_symmetric_factors, optax.lbfgs()),
    "NMF with a large column": _large_column,
    "over-ranked NMF": _over_ranked_nmf,
    "over-ranked CP": _over_ranked_cp,
    "two exponentials": _with(_two_exponentials, None),
    "two exponentials, optax.lbfgs": _with(_two_exponentials, optax.lbfgs()),
    "sphere": _with(_sphere, None),
    "sphere, nested": _with(_sphere, ia.Adaptive("nested")),
    "quantile loss in G": _quantile_in_G,
}


@functools.cache
def _judge(h, G):
    return jax.jit(jax.value_and_grad(lambda x, args: G(h(x, args), args)))


def error(case, solution, precision):
    """What is left to gain, over what a solved point may leave."""
    problem = case.problem
    with jax.enable_x64():
        x = jax.tree.map(lambda v: np.asarray(v, float), solution.x)
        data = jax.tree.map(lambda v: np.asarray(v, precision).astype(float), problem.args)
        if case.least is not None:
            value = problem.F(x, data) if problem.F else problem.G(problem.h(x, data), data)
            return abs(float(value) / case.least - 1) / SHARE
        flat, unravel = ravel_pytree(x)

        def function(vector):
            value, gradient = _judge(problem.h, problem.G)(unravel(vector), data)
            return float(value), np.asarray(ravel_pytree(gradient)[0])

        flat = np.asarray(flat)
        beside = flat + 1e-6 * np.abs(flat).mean() * np.random.default_rng(0).random(len(flat))
        bounds = problem.f and [(0, None)] * len(flat)
        options = {"maxiter": 1000, "ftol": 0, "gtol": 0}
        found = minimize(
            function, beside, jac=True, bounds=bounds, options=options, method="L-BFGS-B"
        )
        return (1 - found.fun / function(flat)[0]) / SHARE


def outcomes(name, precision, seeds, change=changes.unchanged):
    """For each seed: itself, the solution, and its `error`. A change adds only its constant."""
    for seed in seeds:
        case, how = FAMILIES[name](np.random.default_rng(seed)), change(seed, precision)
        with jax.enable_x64(precision == "float64"):
            start = jax.tree.map(lambda v: v.astype(precision), case.start)
            solution = ia.solve(
                changes.with_constant(case.problem, how, seed), start, method=case.method
            )
        yield seed, solution, error(case, solution, precision)


def tally(name, precision, seeds, change=changes.unchanged):
    return changes.tally(f"{name}, {precision}", outcomes(name, precision, seeds, change))
