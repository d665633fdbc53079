"""Both methods on the whole class, with no hints. Optimality is recomputed from scratch."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import iadmmn_jax as ia
from iadmmn_jax._model import _coupling

from ..common import METHODS, assert_same, close_to, half_squares, kkt_errors

pytestmark = pytest.mark.usefixtures("x64")
both = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
LIMITS = {"tol": 1e-8, "max_steps": 400_000}


def smooth_absolute(y, args):
    return jnp.sum(jnp.sqrt(1 + (y - args) ** 2))


def ridge(x, args):
    return 0.1 * sum(jnp.sum(block**2) for block in x)


@both
@pytest.mark.long
def test_three_multilinear_blocks_with_a_wide_B_and_a_box(method):
    rng = np.random.default_rng(0)
    T, B = rng.normal(size=(5, 3, 3, 2)), rng.normal(size=(5, 8))
    problem = ia.Problem(
        h=lambda x, _: jnp.einsum("qijk,i,j,k->q", T, *x),
        G=smooth_absolute,
        F=ridge,
        f=(ia.prox.box(0.1, 0.6), None, None),
        B=B,
        args=2 * rng.normal(size=8),
    )
    result = ia.solve(problem, (np.ones(3), np.ones(3), np.ones(2)), method=method, **LIMITS)

    def projected(i, block, gradient):
        return block - np.clip(block - gradient, 0.1, 0.6) if i == 0 else gradient

    assert result.converged and np.isin(result.x[0], (0.1, 0.6)).any()
    assert max(kkt_errors(problem, result, B, projected)) < 1e-5
    assert result.objective == close_to(
        ridge(result.x, 0) + smooth_absolute(result.y, problem.args), 1e-9
    )


@both
def test_h_that_is_not_affine_with_a_scalar_B(method):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(10, 4))
    problem = ia.Problem(
        h=lambda x, _: jnp.tanh(A @ x[0]) + jnp.exp(0.3 * A @ x[0]),
        G=smooth_absolute,
        B=-2,
        args=rng.normal(size=10) / 2 + 0.5,
    )
    result = ia.solve(problem, (np.full(4, 0.1),), method=method, **LIMITS)
    assert result.converged and max(kkt_errors(problem, result, -2 * np.eye(10))) < 1e-5


@both
def test_a_users_nonconvex_term(method):
    rng = np.random.default_rng(2)
    A = rng.normal(size=(12, 5))
    sphere = ia.prox.Term(
        lambda x: jnp.where(jnp.abs(x @ x - 1) < 1e-9, 0.0, jnp.inf),
        lambda v, step: v / jnp.linalg.norm(v),
    )
    problem = ia.Problem(
        lambda x, _: A @ x[0], smooth_absolute, f=(sphere,), args=rng.normal(size=12)
    )
    result = ia.solve(problem, (np.ones(5),), method=method, **LIMITS)
    errors = kkt_errors(problem, result, block_error=lambda i, x, g: g - (g @ x) * x)
    assert result.converged and max(errors) < 1e-5
    assert np.linalg.norm(result.x[0]) == pytest.approx(1)


@both
def test_pytrees_and_a_G_that_couples_its_entries(method):
    A = np.random.default_rng(3).normal(size=(6, 3))
    problem = ia.Problem(
        h=lambda x, _: {"scores": A @ x[0]["w"] + x[0]["b"], "copy": x[0]["w"]},
        G=lambda y, _: jnp.log(jnp.sum(jnp.exp(y["scores"]))) + jnp.sum((y["copy"] - 1) ** 2),
        F=lambda x, _: x[0]["b"] ** 2,
    )
    result = ia.solve(problem, ({"w": np.zeros(3), "b": 0.0},), method=method, **LIMITS)
    w = np.asarray(result.x[0]["w"])
    shares = np.exp(A @ w) / np.exp(A @ w).sum()
    assert result.converged and result.x[0]["b"] == pytest.approx(-0.5, abs=1e-6)
    np.testing.assert_allclose(A.T @ shares + 2 * (w - 1), 0, atol=1e-6)


@both
@pytest.mark.parametrize("largest_factored", [10**6, 0])
@pytest.mark.heavy
@pytest.mark.long
def test_B_as_a_function(method, largest_factored, monkeypatch):
    monkeypatch.setattr(_coupling, "LARGEST_FACTORED", largest_factored)
    n = 5 if largest_factored else 4  # another shape, so that each form is compiled
    problem = ia.Problem(
        h=lambda x, _: x[0] ** 3 + x[0],
        G=smooth_absolute,
        F=ridge,
        B=lambda y: y[1:] - 3 * y[:-1],
        args=np.arange(n + 1.0) / n,
    )
    result = ia.solve(problem, (np.ones(n),), y0=np.zeros(n + 1), method=method, **LIMITS)
    B = np.eye(n, n + 1, 1) - 3 * np.eye(n, n + 1)
    assert result.converged and max(kkt_errors(problem, result, B)) < 1e-5


def test_the_answer_does_not_depend_on_units():
    t = np.linspace(0, 1, 20)
    data = 2 * np.exp(-3 * t) + 0.01 * np.sin(40 * t)
    problem = ia.Problem(
        lambda x, a: a[0] * (x[0][0] * jnp.exp(-a[1] * x[0][1] * t) - data), half_squares
    )
    answers = []
    for size, unit in ((1.0, 1.0), (1e-9, 1.0), (1e9, 1e7), (1.0, 1e-7)):
        result = ia.solve(
            dataclasses.replace(problem, args=(size, unit)), (np.array([1, 1 / unit]),)
        )
        assert result.converged
        answers.append(result.x[0] * np.array([1, unit]))
    assert_same(answers[1:], answers[:1] * 3, rtol=1e-6)


def test_curvature_that_lies_in_h_alone():
    def rosenbrock(x, _):
        return jnp.sum(100 * (x[0][1:] - x[0][:-1] ** 2) ** 2 + (1 - x[0][:-1]) ** 2)

    result = ia.solve(ia.Problem(rosenbrock, lambda y, _: y), (np.array([-1.2, 1.0]),))
    assert result.converged and result.steps < 200
    np.testing.assert_allclose(result.x[0], 1, atol=1e-5)


def test_many_badly_scaled_unknowns():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(400, 150)) * np.logspace(-4, 4, 150), rng.normal(size=400)
    result = ia.solve(ia.Problem(lambda x, _: A @ x[0] - b, half_squares), (np.zeros(150),))
    assert result.converged and result.steps < 60
    np.testing.assert_allclose(A @ result.x[0], A @ np.linalg.lstsq(A, b)[0], atol=1e-5)
