import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import iadmmn_jax as ia
from benchmarks.cases import nist

pytestmark = pytest.mark.usefixtures("x64")
T = np.linspace(0, 3, 30)
SIGMA = 0.01 * (1 + T)
READINGS = 2 * np.exp(-T) + SIGMA * np.random.default_rng(0).normal(size=30)


def fit(h, G=lambda y, _: jnp.sum(((y - READINGS) / SIGMA) ** 2)):
    problem = ia.Problem(h=h, G=G)
    return problem, ia.solve(problem, np.array([1.0, 0.5]))


@pytest.mark.parametrize("name", ["MGH17", "Misra1a"])
def test_certified_standard_deviations(shared, name):
    data = nist.read(name)
    problem = ia.problems.regression(nist.MODELS[name], data.x, data.y)
    matrix = ia.covariance(problem, ia.solve(problem, data.starts[1]))
    np.testing.assert_allclose(np.sqrt(np.diag(matrix)), data.deviations, rtol=1e-5)


def test_a_weighted_fit_agrees_with_scipy():
    expected = curve_fit(lambda t, a, k: a * np.exp(-k * t), T, READINGS, sigma=SIGMA)[1]
    found = ia.covariance(*fit(lambda x, _: x[0] * jnp.exp(-x[1] * T)))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_singular_fit_is_infinite():
    assert np.isinf(ia.covariance(*fit(lambda x, _: x[0] * x[1] * np.exp(-T)))).all()


def test_another_loss_is_refused():
    problem, solution = fit(
        lambda x, _: x[0] + x[1] * T, lambda y, _: jnp.sum(jnp.cosh(y - READINGS))
    )
    with pytest.raises(ValueError, match="not a sum of squares"):
        ia.covariance(problem, solution)
