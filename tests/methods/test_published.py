"""`IADMMn` against the authors' runs, the paper's theory and other solvers."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import iadmmn_jax as ia
from benchmarks.tools import peers
from iadmmn_jax._model._coupling import Scalar
from iadmmn_jax._model._curvature import spectral_norm
from iadmmn_jax.methods.published._conditions import least_beta

from ..common import Y, assert_same, start

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore:beta = ")]


def plain(Y, c, lambdas):
    return ia.Problem(
        h=lambda x, a: x[0] @ x[1],
        G=lambda W, a: jnp.sum((1 + (a[1] - 1) * a[0]) * jnp.logaddexp(0, W) - a[1] * a[0] * W),
        F=lambda x, a: a[2][0] / 2 * jnp.sum(x[0] ** 2) + a[2][1] / 2 * jnp.sum(x[1] ** 2),
        args=(Y, c, lambdas),
        hints=ia.Hints(L_G=c / 4, surrogate="F"),
    )


@pytest.mark.parametrize("build", [ia.problems.logistic_mf, plain])
def test_reference_trajectories(shared, build):
    for run in json.loads((shared / "reference_trajectories.json").read_text()):
        data = np.array(run["Y"], float), run["c"], (run["lambda_d"], run["lambda_t"])
        x0 = np.array(run["U0"]), np.array(run["V0"])
        method = ia.IADMMn(run["beta"], run["tau1"], run["tau2"], run["inertia"], "exact")
        result = ia.solve(build(*data), x0, method=method, tol=0, max_steps=60, history=True)
        assert_same(result.x, (np.array(run["U"]), np.array(run["V"])), atol=1e-8)
        np.testing.assert_allclose(result.history.objective, run["objective"], atol=1e-8, rtol=0)
        baseline = peers.compiled(peers.gradient_descent)(x0, data, 61)[1][:61]
        np.testing.assert_allclose(baseline, run["gd_objective"], atol=1e-8, rtol=0)


def transcription(U, V, c, reg, beta, tau1, tau2, sequence):
    W, omega, L_G = U @ V, 0 * Y, c / 4
    previous, constants = [U, V], [0, 0]
    for alpha in sequence:
        l_U = np.linalg.norm(V @ V.T, 2)
        bar = U + min(alpha, 0.9999 * np.sqrt(constants[0] / l_U)) * (U - previous[0])
        previous[0] = U
        U = (beta * l_U * bar - (omega + beta * (bar @ V - W)) @ V.T) / (beta * l_U + reg)
        l_V = np.linalg.norm(U.T @ U, 2)
        bar = V + min(alpha, 0.9999 * np.sqrt(constants[1] / l_V)) * (V - previous[1])
        previous[1], constants = V, [l_U, l_V]
        V = (beta * l_V * bar - U.T @ (omega + beta * (U @ bar - W))) / (beta * l_V + reg)
        W = (L_G * W - ((1 + (c - 1) * Y) * expit(W) - c * Y) + omega + beta * U @ V) / (beta + L_G)
        omega = tau1 * omega + tau2 * beta * (U @ V - W)
    return (U, V), W, omega


@pytest.mark.parametrize(
    "hints",
    [
        {},
        {"block_constants": lambda i, x, _: jnp.linalg.norm(x[1 - i], 2) ** 2},
        {"surrogate": lambda i, block, z, _: 0.15 * (jnp.sum(block**2) + jnp.sum(z[1 - i] ** 2))},
    ],
)
def test_own_inertia_and_hints_match_a_numpy_transcription(hints):
    x0, sequence = start(dtype=float), np.linspace(0.2, 0.99, 25)
    problem = ia.problems.logistic_mf(Y, 2.0, 0.3)
    problem = dataclasses.replace(problem, hints=dataclasses.replace(problem.hints, **hints))
    result = ia.solve(problem, x0, method=ia.IADMMn(3.0, 0.9, 0.7, sequence), tol=0, max_steps=25)
    expected = transcription(*x0, 2.0, 0.3, 3.0, 0.9, 0.7, sequence)
    assert_same((result.x, result.y, result.multiplier), expected, atol=1e-10)


def random_problem(seed, curved):
    rng = np.random.default_rng(seed)
    A, C, b = rng.normal(size=(6, 14)), rng.normal(size=(6, 3)), rng.normal(size=6)
    problem = ia.Problem(
        h=lambda x, _: (jnp.sin(A @ x[0]) if curved else A @ x[0]) * (C @ x[1]),
        G=lambda y, _: jnp.sum(jnp.sqrt(1 + (y - b) ** 2)),
        F=lambda x, _: jnp.sum(jnp.cos(x[0]) + x[0] ** 2 / 5) + jnp.sum(x[1] ** 2) / 5,
        f=(None, ia.prox.mcp(0.05) if curved else ia.prox.l1(0.05)),
        hints=ia.Hints(L_G=1.0),
    )
    return problem, (rng.normal(size=14), rng.normal(size=3))


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("rule", ["surrogate", "linearized", "exact_penalty"])
@pytest.mark.long
def test_lyapunov_value_never_rises(rule, curved):
    for seed, taus in enumerate([(0.99, 0.99), (0.6, 0.4), (0.5, 0.7)]):
        method = ia.IADMMn(None, *taus, rule=rule)
        result = ia.solve(
            *random_problem(seed, curved), method=method, tol=0, max_steps=150, history=True
        )
        values = np.asarray(result.history.lyapunov)[1:]
        assert np.diff(values).max() <= 1e-11 * abs(values[0])
        assert values[-1] < values[0] - 0.1


@pytest.mark.long
def test_lyapunov_value_never_rises_under_full_inertia_and_power_iteration():
    problem = ia.problems.logistic_mf(Y, 3.0)
    for seed in range(3):
        x0 = ia.problems.logistic_mf_start(jax.random.key(seed), Y.shape, 14)
        result = ia.solve(problem, x0, method=ia.IADMMn(), tol=0, max_steps=400, history=True)
        assert np.diff(result.history.lyapunov[1:]).max() <= 1e-10


def test_tau1_below_one_settles_at_the_theorem_residual():
    method = ia.IADMMn(4.0, 0.5, 0.4)
    result = ia.solve(
        ia.problems.logistic_mf(Y), start(dtype=float), method=method, max_steps=10**5
    )
    assert result.status == ia.Status.SETTLED and not result.converged
    gap = result.x[0] @ result.x[1] - result.y
    np.testing.assert_allclose(gap, 0.5 * result.multiplier / (0.4 * 4.0), atol=1e-7)
    assert result.residuals.feasibility > 1e-3


@pytest.mark.parametrize("method", [ia.IADMMn(), ia.Adaptive()])
def test_lasso_agrees_with_scikit_learn(method):
    from sklearn.linear_model import Lasso

    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 20)), rng.normal(size=30)
    problem = ia.Problem(
        lambda x, _: A @ x[0], lambda y, _: jnp.sum((y - b) ** 2) / 2, f=(ia.prox.l1(3.0),)
    )
    result = ia.solve(problem, (np.zeros(20),), method=method)
    expected = Lasso(3.0 / 30, fit_intercept=False, tol=1e-14).fit(A, b).coef_
    assert result.converged and 0 < np.count_nonzero(expected) < 20
    np.testing.assert_allclose(result.x[0], expected, atol=1e-6)


def test_a_chosen_inner_solver_agrees_with_the_closed_form():
    def solve(F, **more):
        problem = ia.Problem(lambda x, _: 2 * x[0], lambda y, _: jnp.sum((y - 1) ** 2), F)
        method = ia.IADMMn(rule="surrogate", inertia=False, **more)
        problem = dataclasses.replace(problem, hints=ia.Hints(F_convex=True))
        return ia.solve(problem, (np.arange(3.0),), method=method, tol=0, max_steps=5).x

    exact = solve(lambda x, _: jnp.sum(x[0] ** 2))
    hidden = solve(lambda x, _: jnp.sum(jnp.abs(x[0]) ** 2), inner=optax.sgd(0.01))
    assert_same(hidden, exact, atol=1e-5)


def test_a_beta_outside_the_proof_warns_with_the_safe_one(recwarn):
    problem = ia.problems.logistic_mf(Y)
    ia.init(problem, start(), ia.IADMMn(1.01))
    assert not recwarn
    with pytest.warns(UserWarning, match=r"beta > 1; .* 1\.01"):
        ia.init(problem, start(), ia.IADMMn(1.0))


@given(st.floats(0.05, 1), st.floats(0.05, 1.9), st.floats(0.1, 10), st.floats(0.3, 3))
def test_least_beta_is_the_edge_of_the_conditions(tau1, quotient, L_G, factor):
    tau2 = tau1 * quotient
    beta = float(least_beta(Scalar(factor, jnp.zeros(1)), L_G, tau1, tau2))
    C_2 = (tau1 + 1) * quotient / (2 * factor**2 * beta * (1 - abs(tau1 - tau2)))
    C_2 /= 1 - abs(1 - quotient)
    assert 8 * C_2 * L_G**2 == pytest.approx((L_G + beta * factor**2) / 2 - 2 * C_2 * L_G**2, 1e-4)


@pytest.mark.parametrize("order", [20, 600])
def test_exact_spectral_norm(order):
    noise = np.random.default_rng(0).normal(size=(order, order))
    matrix = noise + noise.T - np.eye(order)
    found = spectral_norm(lambda v: jnp.asarray(matrix) @ v, jnp.zeros(order))
    assert found == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-11)
