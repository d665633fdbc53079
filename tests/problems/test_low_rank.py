"""`problems.low_rank`, its start and `principal_factors`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special, stats

import iadmmn_jax as ia
from iadmmn_jax.problems import low_rank, low_rank_start, principal_factors

from ..common import assert_same, close_to

KEY, rng = jax.random.key(0), np.random.default_rng(0)
COUNTS = 1.0 * rng.poisson(np.exp(0.7 * rng.normal(size=(20, 2)) @ rng.normal(size=(2, 15))))
HIDDEN = rng.random(COUNTS.shape) < 0.2
HOLED = np.where(HIDDEN, np.nan, COUNTS)


def deviance(log_likelihood):
    return lambda h, y: log_likelihood(y, np.maximum(y, 1e-300)) - log_likelihood(y, np.exp(h))


REFERENCES = {
    "squared": lambda h, y: (h - y) ** 2 / 2,
    "huber": lambda h, y: special.huber(1, h - y),
    "logistic": lambda h, y: -stats.bernoulli.logpmf(y, special.expit(h)),
    "poisson": deviance(stats.poisson.logpmf),
    "negative_binomial": deviance(lambda y, mean: stats.nbinom.logpmf(y, 10, 10 / (10 + mean))),
}


@pytest.mark.parametrize("loss", REFERENCES)
def test_each_loss_is_its_textbook_one(loss, x64):
    data, weights = np.minimum(HOLED, 1) if loss == "logistic" else HOLED, rng.random(15)
    problem, h = low_rank(data, loss, weights=weights), rng.normal(size=data.shape)
    expected = np.nansum(weights * REFERENCES[loss](h, data))
    assert problem.G(np.where(HIDDEN, 1e4, h), problem.args) == close_to(expected, 1e-10)


def test_squares_without_biases_shrink_the_singular_values():
    x0 = low_rank_start(KEY, COUNTS, 3, biases=False)
    result = ia.solve(low_rank(COUNTS, reg=2, biases=False), x0)
    left, values, right = np.linalg.svd(COUNTS)
    assert result.converged and result.state._iterate.sweeps.split.target is None
    np.testing.assert_allclose(result.y, left[:, :3] * (values[:3] - 2) @ right[:3], atol=0.02)


@pytest.mark.parametrize("loss", ["poisson", lambda h, y: jnp.exp(h) - y * h], ids=["named", "own"])
@pytest.mark.long
def test_a_poisson_fit_with_missing_entries_is_stationary(loss):
    result = ia.solve(low_rank(HOLED, loss), low_rank_start(KEY, HOLED, 2, loss))
    U, V, a, b = (np.asarray(block, float) for block in result.x)
    slope = np.where(HIDDEN, 0, np.exp(U @ V + a[:, None] + b) - COUNTS)
    gradients = slope @ V.T + U, U.T @ slope + V, slope.sum(1) + a, slope.sum(0) + b
    assert result.converged and result.form == "alternating" and np.abs(U).max() > 0.3
    assert max(np.abs(gradient).max() for gradient in gradients) < 0.01


@pytest.mark.parametrize(
    ("table", "plain"),
    [
        (np.ma.array(np.where(HIDDEN, -7, COUNTS).astype(int), mask=HIDDEN), HOLED),
        (pd.DataFrame(HOLED), HOLED),
        (pd.DataFrame(HOLED).astype("Int64"), HOLED),
        (pd.DataFrame(COUNTS).astype(pd.SparseDtype(float, 0)), COUNTS),
        (jnp.asarray(HOLED), HOLED),
        (HOLED.tolist(), HOLED),
        (sparse.csr_array(COUNTS), COUNTS),
        (sparse.coo_matrix(COUNTS.astype(np.int64) * 2**33), COUNTS * 2**33),
    ],
)
def test_every_form_of_table_gives_the_same_problem_and_start(table, plain):
    assert_same(low_rank(table, "poisson").args, low_rank(plain, "poisson").args)
    assert_same(*(low_rank_start(KEY, data, 2, "poisson") for data in (table, plain)))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"data": -COUNTS, "loss": "poisson"}, ValueError, "counts, .* not negative, got -"),
        ({"data": COUNTS, "loss": "logistic"}, ValueError, "from 0 to 1 .* at index"),
        ({"data": COUNTS, "loss": "gamma"}, ValueError, "loss must be one of .*'gamma'"),
        ({"data": COUNTS + np.inf}, ValueError, "finite"),
        ({"data": COUNTS * 1e60}, ValueError, "data.*overflows in float32"),
        ({"data": COUNTS * np.nan}, ValueError, "no observed entry"),
        ({"data": COUNTS[0]}, ValueError, "matrix"),
        ({"data": pd.DataFrame({"gene": ["a"], "n": [1]})}, TypeError, "column 'gene'"),
        ({"data": COUNTS, "weights": -COUNTS}, ValueError, "weights must be"),
        ({"data": COUNTS, "weights": COUNTS.T}, ValueError, "weights has shape"),
        ({"data": COUNTS, "reg": -1}, ValueError, "reg must be"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        low_rank(**arguments)


def test_a_wrong_start_or_a_summed_loss_is_named():
    x0 = low_rank_start(KEY, HOLED, 2)
    for problem, start, message in (
        (low_rank(HOLED), x0[:2], r"x0 must be \(U, V, a, b\)"),
        (low_rank(HOLED, biases=False), (x0[0], x0[1].T), r"x0 must be \(U, V\)"),
        (low_rank(HOLED, lambda h, y: jnp.sum((h - y) ** 2)), x0, "one value for each entry"),
    ):
        with pytest.raises(ValueError, match=message):
            ia.solve(problem, start)


def test_traced_negative_counts_spoil_the_objective():
    @jax.jit
    def loss(data):
        problem = low_rank(data, "poisson")
        return problem.G(jnp.zeros(data.shape), problem.args)

    assert np.isfinite(loss(HOLED)) and np.isnan(loss(HOLED - 1))


@pytest.mark.parametrize(("loss", "mean"), [("squared", lambda h: h), ("poisson", np.exp)])
def test_the_start_fits_the_margins(loss, mean):
    *_, a, b = low_rank_start(KEY, COUNTS, 2, loss)
    for axis in (0, 1):
        np.testing.assert_allclose(mean(a[:, None] + b).sum(axis), COUNTS.sum(axis), rtol=1e-4)


def test_the_start_is_finite_with_empty_rows():
    table = np.r_[
        np.minimum(HOLED, 1), np.zeros((1, 15)), np.ones((1, 15)), np.full((1, 15), np.nan)
    ]
    for loss in REFERENCES:
        assert all(np.isfinite(block).all() for block in low_rank_start(KEY, table, 2, loss))


@given(st.integers(0, 999), st.sampled_from([3, 7]))
def test_principal_factors_depend_on_the_product_alone(seed, rank):
    rng = np.random.default_rng(seed)
    U, V = rng.normal(size=(8, rank)), rng.normal(size=(rank, 5))
    turn = np.eye(rank) + 0.1 * rng.normal(size=(rank, rank))
    with jax.enable_x64():
        left, right = map(np.asarray, principal_factors(U, V))
        assert_same(principal_factors(U @ turn, np.linalg.solve(turn, V)), (left, right), atol=1e-8)
    values = np.pad(np.linalg.svd(U @ V, compute_uv=False), (0, 2))[:rank]
    assert_same(
        (left @ right, left.T @ left, right @ right.T), (U @ V, *[np.diag(values)] * 2), atol=1e-9
    )
