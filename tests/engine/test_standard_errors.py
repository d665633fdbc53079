"""Standard errors by Laplace's approximation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import iadmmn_jax as ia
from iadmmn_jax._engine.derivatives import _standard_errors

from ..common import half_squares


def logistic_loss(h, args):
    return jnp.sum(jax.nn.softplus(h) - args[1] * h)


def regression(design, labels, **terms):
    return ia.Problem(lambda x, args: args[0] @ x, logistic_loss, args=(design, labels), **terms)


def test_the_log_odds_ratio_of_a_two_by_two_table_has_woolfs_error():
    counts = np.array([30, 70, 55, 45])
    exposed, ill = np.repeat([0.0, 0, 1, 1], counts), np.repeat([1.0, 0, 1, 0], counts)
    problem = regression(np.c_[1 + 0 * exposed, exposed], ill)
    errors = ia.standard_errors(problem, ia.solve(problem, np.zeros(2)))
    np.testing.assert_allclose(errors, np.sqrt(np.cumsum(1 / counts))[1::2], rtol=1e-5)
    assert errors.dtype == np.float32


def test_intervals_cover_the_truth_as_often_as_they_claim():
    rng, truth = np.random.default_rng(0), np.array([0.5, -1.0, 0.02])
    design, hits = rng.normal(size=(400, 3)) * [1, 1, 50], []
    for _ in range(200):
        problem = regression(design, 1.0 * (rng.random(400) < expit(design @ truth)))
        fit = ia.solve(problem, np.zeros(3))
        hits.append(np.abs(fit.x - truth) < 1.96 * ia.standard_errors(problem, fit))
    assert 0.92 < np.mean(hits) < 0.98


@pytest.mark.parametrize("by_products", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_factorization_has_its_hessian_s_errors_and_none_under_a_rotation(
    by_products, monkeypatch
):
    if by_products:
        monkeypatch.setattr(_standard_errors, "_MOST_UNKNOWNS", 0)
        monkeypatch.setattr(jnp.linalg, "cholesky", None)
    rng = np.random.default_rng(0)
    data = 3 * rng.normal(size=(12, 2)) @ rng.normal(size=(2, 9)) + rng.normal(size=(12, 9))
    problem = ia.problems.low_rank(data, biases=False)
    fit = ia.solve(problem, ia.problems.low_rank_start(jax.random.key(0), data, 2, biases=False))
    errors = ia.standard_errors(problem, fit, lambda x: {"h": x[0][0] @ x[1], "U": x[0][:3]})

    left, values, right = np.linalg.svd(data)
    roots = np.sqrt(values[:2] - 1)
    with jax.enable_x64():
        point = np.r_[left[:, :2] * roots, right[:2].T * roots].ravel()

        def h(v):
            return v[:24].reshape(12, 2) @ v[24:].reshape(9, 2).T

        hessian = jax.hessian(lambda v: (jnp.sum((h(v) - data) ** 2) + v @ v) / 2)(point)
        slopes = np.asarray(jax.jacobian(h)(point))[0]
    variances = np.diag(slopes @ np.linalg.pinv(np.asarray(hessian), 1e-10) @ slopes.T)
    np.testing.assert_allclose(errors["h"], np.sqrt(variances), rtol=1e-4)
    assert np.isinf(errors["U"]).all()


def test_what_has_no_errors_is_refused_by_its_cause():
    def fit(upper):
        return ia.Problem(lambda x, _: 2 * (x - 1), half_squares, f=ia.prox.box(-5.0, upper))

    np.testing.assert_allclose(ia.standard_errors(fit(5.0), ia.solve(fit(5.0), np.zeros(2))), 0.5)
    with pytest.raises(ValueError, match=r"f\[0\] is active"):
        ia.standard_errors(fit(0.5), ia.solve(fit(0.5), np.zeros(2)))
    with pytest.raises(ValueError, match="not converged"):
        ia.standard_errors(fit(5.0), ia.solve(fit(5.0), np.zeros(2), max_steps=0))
