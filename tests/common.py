"""Small problems, and checks that are computed without the solver."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import iadmmn_jax as ia
from benchmarks.cases.factorizations import paper_start, planted

FIXTURES = Path(__file__).parent / "fixtures"
SHAPE, RANK = (12, 15), 3
Y = planted(*SHAPE, 0, 2) | np.eye(*SHAPE, dtype=bool)
METHODS = {"adaptive": ia.Adaptive(), "published": ia.IADMMn()}


def start(seed=0, dtype=np.float32):
    return paper_start(SHAPE, RANK, seed, dtype)


def close_to(value, rel):
    return pytest.approx(float(value), rel=rel)


def half_squares(y, args):
    return jnp.sum(y**2) / 2


def logistic(U, V, Y, c, reg, observed=True):
    """The objective and its gradient, in NumPy and float64."""
    U, V, Y = (np.asarray(a, float) for a in (U, V, Y))
    W, weight = U @ V, 1 + (c - 1) * Y
    loss = np.sum(observed * (weight * np.logaddexp(0, W) - c * Y * W))
    slope = observed * (weight * expit(W) - c * Y)
    value = loss + reg / 2 * (np.sum(U**2) + np.sum(V**2))
    return value, (slope @ V.T + reg * U, U.T @ slope + reg * V)


def kkt_errors(problem, solution, B=None, block_error=None):
    """The largest absolute error in each of the three conditions of stationarity."""
    x, y, omega, args = solution.x, solution.y, solution.multiplier, problem.args
    B = -np.eye(len(y)) if B is None else B

    def lagrangian(x):
        return jnp.vdot(problem.h(x, args), omega) + (problem.F(x, args) if problem.F else 0)

    gradients = [np.asarray(g) for g in jax.grad(lagrangian)(x)]
    if block_error is not None:
        gradients = [block_error(i, np.asarray(x[i]), g) for i, g in enumerate(gradients)]
    return (
        max(np.abs(g).max() for g in gradients),
        np.abs(jax.grad(problem.G)(y, args) + B.T @ omega).max(),
        np.abs(problem.h(x, args) + B @ y).max(),
    )


def assert_same(a, b, **tolerances):
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(left, right, **({"rtol": 0} | tolerances))


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
