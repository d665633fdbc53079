"""`converged` is true, and is reached, under any scaling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import iadmmn_jax as ia
from benchmarks.cases import instances
from benchmarks.verdicts import claims_fits

from ..common import METHODS, Y, close_to, half_squares, start

T = np.linspace(0, 12, 30)
WAVY = 2 * np.exp(-T) * (1 + 0.02 * np.sin(7 * T))


def of_F(F, f=None):
    return ia.Problem(lambda x, _: 0.0, half_squares, lambda x, _: F(x[0]), f)


@pytest.mark.parametrize(
    ("family", "precision", "bounded"),
    [
        ("decay", "float32", False),
        ("polynomial", "float32", True),
        ("valley in G", "float64", True),
        ("factorization", "float32", False),
    ],
)
@pytest.mark.heavy
@pytest.mark.long
def test_a_sample_of_the_scaled_suite(family, precision, bounded):
    seeds = range(20 if family in claims_fits.LARGE else 200)
    found = claims_fits.outcomes(family, precision, bounded, seeds)
    outcomes = [(solution.converged, gap) for _, solution, gap in found]
    assert all(gap <= 1 for converged, gap in outcomes if converged)
    assert np.mean([converged for converged, _ in outcomes]) >= 0.95


def chi_square(x_units, h_units):
    def h(x, units):
        height, rate = x[0] / units[0]
        return units[1] * height * jnp.exp(-rate * T)

    def G(y, units):
        return jnp.sum(((y / units[1] - WAVY) / WAVY) ** 2)

    return ia.Problem(h, G, args=(x_units, h_units))


@given(st.integers(0, 999), st.sampled_from([0, 1e-2, 1]))
def test_the_residual_does_not_depend_on_the_units_of_single_entries(seed, error):
    rng = np.random.default_rng(seed)
    x_units, h_units = 2.0 ** rng.integers(-20, 20, 2), 2.0 ** rng.integers(-20, 20, len(T))
    plain = chi_square(np.ones(2), np.ones(len(T)))
    best = ia.solve(plain, (np.array([1.0, 0.8]),))
    assert best.converged and np.allclose(best.x[0], [2, 1], rtol=0.02)
    x = np.asarray(best.x[0]) * (1 + error)
    ours = ia.solve(chi_square(x_units, h_units), (x * x_units,), max_steps=0)
    theirs = ia.solve(plain, (x,), max_steps=0)
    assert ours.converged == theirs.converged == (error == 0)
    assert ours.residuals[0] == pytest.approx(float(theirs.residuals[0]), rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_narrow_valley_is_not_a_minimum(method):
    A, truth = np.array([[1, 1], [1, 1.0001], [1, 0.9999]]), np.array([30.0, -29.0])
    problem = ia.Problem(lambda x, _: A @ x[0] - A @ truth + 0.001, half_squares)
    result = ia.solve(problem, (np.array([0.5, 0.5]),), method=method, max_steps=500)
    assert result.converged == isinstance(method, ia.Adaptive)
    assert result.converged == np.allclose(result.x[0], truth, rtol=0.01)


@pytest.mark.parametrize("guess", [3e-22, 1.0])
def test_values_whose_squares_underflow(guess):
    model = lambda x, t: x[0][0] * jnp.exp(-x[0][1] * t)  # noqa: E731
    problem = ia.problems.regression(model, T, 4e-22 * np.exp(-0.6 * T))
    result = ia.solve(problem, (np.array([guess, 1.0]),))
    assert result.converged and np.allclose(result.x[0], [4e-22, 0.6], rtol=1e-3, atol=0)


@pytest.mark.parametrize("offset", [0.0, 1.0])
def test_a_run_to_infinity_is_not_converged(offset):
    assert not ia.solve(of_F(lambda x: offset + jnp.exp(-x)), (1.0,)).converged


def test_a_run_along_a_curved_valley_is_not_converged(x64):
    powers, data = np.arange(1, 4), np.array([1.5, 2.25, 2.625])
    beale = ia.Problem(lambda x, _: data - x[0] * (1 - x[1] ** powers), half_squares)
    result = ia.solve(beale, np.array([-2.0, 2.0]))
    assert result.x[0] < -1e3 and not result.converged


def test_conjugate_gradients_do_not_miss_one_flat_direction(x64):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 300)))[0] for rows in (400, 300))
    for flat in (3, 5):
        values = np.r_[rng.uniform(1, 3, 300 - flat), 1e-6 * rng.uniform(1, 3, flat)]
        A = left * values @ right
        b = A @ (rng.normal(size=300) + right[-1] / values[-1]) + 0.1 * rng.normal(size=400)
        fit = ia.Problem(lambda x, a: a[0] @ x - a[1], half_squares, args=(A, b))
        result = ia.solve(fit, np.zeros(300))
        assert result.converged and 2 * result.objective == close_to(
            np.linalg.lstsq(A, b)[1][0], 1e-6
        )


def test_a_large_problem_whose_jacobian_vanishes_at_its_minimum():
    A = np.random.default_rng(0).normal(size=(900, 200))
    result = ia.solve(ia.Problem(lambda x, _: (A @ x) ** 2 + 3, half_squares), np.ones(200))
    assert result.converged and np.abs(result.x).max() < 1e-3


def test_a_parameter_without_influence_at_the_start_is_not_thrown_away(x64):
    model = lambda x, t: x[0][0] * jnp.exp(-t / x[0][1]) + x[0][2]  # noqa: E731
    problem = ia.problems.regression(model, T, 5e7 * np.exp(-T / 3) + 1e6)
    result = ia.solve(problem, (np.array([1.0, 1.0, 0.0]),))
    assert result.converged and np.allclose(result.x[0], [5e7, 3, 1e6])


def test_an_optimum_hidden_by_cancellation_is_converged(x64):
    arrowhead = of_F(lambda x: jnp.sum(3 - 4 * x[:-1] + (x[:-1] ** 2 + x[-1] ** 2) ** 2))
    result = ia.solve(arrowhead, (np.ones(500),))
    assert result.converged and np.allclose(result.x[0], np.r_[np.ones(499), 0], atol=1e-7)


@pytest.mark.heavy
@pytest.mark.long
def test_the_noise_of_a_float32_simulation_does_not_stall_it():
    _, *data, noise = instances.conductivity(16)
    x0 = ia.problems.conductivity_start(*data)
    result = ia.solve(ia.problems.conductivity(*data, noise), x0)
    assert result.converged and result.x[0].dtype == np.float32 and np.mean(result.y**2) < 1.1


def test_an_ill_conditioned_quadratic_with_bounds(x64):
    curvature = np.logspace(-6, 6, 400)
    problem = of_F(lambda x: jnp.sum(curvature * x**2 / 2 + x), (ia.prox.box(-100, 100),))
    result = ia.solve(problem, (np.ones(400),))
    assert result.converged and np.allclose(result.x[0], np.maximum(-1 / curvature, -100), atol=0)


def test_an_infinite_slope_on_a_bound():
    problem = ia.Problem(
        lambda x, _: x[0][0] ** 0.3 * T + x[0][1] + T, half_squares, f=(ia.prox.nonnegative(),)
    )
    result = ia.solve(problem, (np.ones(2),))
    assert result.converged and np.allclose(result.x[0], 0, atol=1e-6)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.heavy
@pytest.mark.long
def test_heavy_weights_do_not_excuse_the_rest_of_a_factorization(traced):
    rng = np.random.default_rng(0)
    data, x0 = rng.random((40, 2)) @ rng.random((2, 30)), (rng.random((40, 2)), rng.random((2, 30)))
    weights = np.where(np.arange(1200).reshape(40, 30) == 77, 1e6, 1)

    def fit(weights):
        G = lambda y, w: jnp.sum(w * (y - data) ** 2)  # noqa: E731
        return ia.solve(ia.Problem(lambda x, _: x[0] @ x[1], G, args=weights), x0, max_steps=800)

    result = (jax.jit(fit) if traced else fit)(weights)
    assert result.converged and np.allclose(result.y, data, atol=1e-3)


@pytest.mark.parametrize("c", [2.0, 25.0])
def test_a_far_start_of_a_factorization(c):
    problem = ia.problems.logistic_mf(Y, c, 0.1)
    assert all(ia.solve(problem, tuple(1e3 * b for b in start(k))).converged for k in range(10))


def test_a_row_that_x_does_not_reach_excuses_nothing():
    problem = ia.Problem(lambda x, _: (x[0] ** 2 - 2, 1e6), lambda y, _: y[0] ** 2 + y[1] ** 2)
    result = ia.solve(problem, (1.0,))
    assert result.converged and result.x[0] == pytest.approx(2**0.5, rel=1e-4)


def test_a_factorization_whose_gradient_underflows_makes_no_claim():
    x0 = tuple(1e-15 * block for block in start())
    assert not ia.solve(ia.problems.nmf(1e-30 * Y), x0, max_steps=40).converged
