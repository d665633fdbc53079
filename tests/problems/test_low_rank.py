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
from iadmmn_jax._model.low_rank import _tiles
from iadmmn_jax._util import _hardware
from iadmmn_jax.problems import (
    choose_low_rank,
    cp,
    factorization_start,
    low_rank,
    low_rank_start,
    nmf,
    principal_factors,
)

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
    result = ia.solve(low_rank(HOLED, loss, bias_reg=1), low_rank_start(KEY, HOLED, 2, loss))
    U, V, a, b = (np.asarray(block, float) for block in result.x)
    slope = np.where(HIDDEN, 0, np.exp(U @ V + a[:, None] + b) - COUNTS)
    gradients = slope @ V.T + U, U.T @ slope + V, slope.sum(1) + a, slope.sum(0) + b - b.mean()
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
        ({"data": COUNTS, "bias_reg": -1}, ValueError, "bias_reg must be"),
        ({"data": COUNTS, "offset": COUNTS[:, 0]}, ValueError, r"offset has shape .*\(m, 1\)"),
        ({"data": COUNTS, "offset": HOLED}, ValueError, "offset must be finite"),
        ({"data": COUNTS, "row_covariates": COUNTS.T}, ValueError, r"row_covariates .*\(20, p\)"),
        ({"data": COUNTS, "col_covariates": HOLED.T}, ValueError, "col_covariates must be finite"),
        ({"data": sparse.eye_array(10**6), "weights": 2.0}, MemoryError, "needs about .* GiB"),
        ({"data": -sparse.eye_array(10**4), "loss": "poisson"}, ValueError, r"counts.*\(0, 0\)"),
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


def test_centred_factors_keep_h():
    U, V, a, b = (rng.normal(1, size=shape) for shape in ((8, 2), (2, 5), 8, 5))
    left, right, c, d = principal_factors(U, V, (a, b))
    assert_same(left @ right + c[:, None] + d, U @ V + a[:, None] + b, atol=1e-4)
    assert np.abs(np.r_[left.sum(0), right.sum(1)]).max() < 1e-4


@pytest.mark.parametrize("dead", [False, True])
def test_the_derivative_of_the_live_components_is_that_of_differences(dead, x64):
    x, move = ([rng.normal(size=shape) for shape in ((7, 3), (3, 5))] for _ in range(2))
    x[0][:, 2] *= 1 - dead

    def live(U, V):
        left, right = principal_factors(U, V)
        return jnp.r_[left[:, :2], right[:2].T]

    ends = [live(*(v + t * d for v, d in zip(x, move, strict=True))) for t in (-1e-6, 1e-6)]
    assert_same(jax.jvp(live, x, move)[1], (ends[1] - ends[0]) / 2e-6, atol=1e-6)
    assert np.isfinite(jax.grad(lambda U: principal_factors(U, x[1])[0].sum())(x[0])).all()


RATINGS = np.where(HIDDEN, np.nan, np.log1p(COUNTS))
RATINGS[0] = np.nan


@pytest.mark.parametrize("loss", ["squared", pytest.param("huber", marks=pytest.mark.long)])
def test_a_constant_changes_only_the_level_and_an_empty_row_has_the_columns_levels(loss):
    plain, shifted = (
        ia.solve(low_rank(data, loss), low_rank_start(KEY, data, 2, loss))
        for data in (RATINGS, RATINGS + 100)
    )
    assert plain.converged and shifted.converged
    assert_same((shifted.y - 100, plain.y[0]), (plain.y, plain.x[3]), atol=5e-3)
    assert "sweeps, and then" in ia.explain(low_rank(RATINGS, loss), plain.x)


def test_a_poisson_fit_has_the_columns_totals_at_any_reg():
    for reg in (0.1, 10, 1000):
        fit = ia.solve(
            low_rank(COUNTS, "poisson", reg=reg), low_rank_start(KEY, COUNTS, 2, "poisson")
        )
        np.testing.assert_allclose(np.exp(fit.y).sum(0), COUNTS.sum(0), rtol=3e-3)


EFFECTS = {
    "offset": rng.normal(size=(20, 1)),
    "row_covariates": rng.normal(size=(20, 2)),
    "col_covariates": rng.normal(size=15),
}


def test_a_fit_with_offsets_and_covariates_is_stationary_on_the_fast_path():
    problem = low_rank(HOLED, "poisson", bias_reg=2, **EFFECTS)
    result = ia.solve(problem, low_rank_start(KEY, HOLED, 2, "poisson", **EFFECTS))
    (U, V, a, b, C, E), (offset, A, D) = map(np.asarray, result.x), EFFECTS.values()
    slope = np.where(HIDDEN, 0, np.exp(U @ V + a[:, None] + b + A @ C + E * D + offset) - COUNTS)
    gradients = slope @ V.T + U, slope.sum(1) + 2 * a, A.T @ slope + 2 * C, slope @ D + 2 * E[:, 0]
    assert result.converged and max(np.abs(gradient).max() for gradient in gradients) < 0.01
    assert "factor x[0] with x[2] with x[5]" in ia.explain(problem, result.x)


@pytest.mark.long
@pytest.mark.parametrize("loss", ["poisson", lambda h, y: (h - y) ** 2], ids=["named", "own"])
def test_the_derivative_in_a_weight_of_0_is_its_entry_s_loss(loss):
    def objective(weights):
        fit = ia.solve(low_rank(COUNTS, loss, weights=weights), x0)
        return fit.objective, fit.y

    x0 = low_rank_start(KEY, HOLED, 2, loss)
    slopes, h = jax.jit(jax.grad(objective, has_aux=True))(jnp.asarray(1.0 - HIDDEN))
    assert_same(slopes, REFERENCES.get(loss, loss)(np.asarray(h, float), COUNTS), atol=1e-3)


@pytest.fixture
def tiled(monkeypatch):
    monkeypatch.setattr(_hardware, "_CPU", _hardware._CPU._replace(tile_rows=8, tile_columns=8))
    monkeypatch.setattr(_tiles, "LARGE", 0)
    monkeypatch.setattr(_tiles, "SPARSE", 2)


@pytest.mark.parametrize("loss", [*REFERENCES, lambda h, y: jnp.cosh(h - y / 9)])
def test_tiles_have_the_dense_objective_and_gradient(loss, tiled, x64):
    data = np.minimum(HOLED, 1) if loss == "logistic" else HOLED
    starts = [low_rank_start(KEY, v, 2, loss, **EFFECTS) for v in (data, sparse.coo_array(data))]
    x = jax.tree.map(lambda v: v + 0.1 * rng.normal(size=v.shape), starts[0])
    dense, in_tiles = (
        jax.jit(jax.value_and_grad(lambda x, p=problem: ia.objective(p, x)))(x)
        for problem in (low_rank(v, loss, **EFFECTS) for v in (data, sparse.coo_array(data)))
    )
    assert_same(in_tiles, dense, atol=1e-9)
    assert_same(*(start[: 2 if callable(loss) else 6] for start in starts), atol=1e-9)


@pytest.mark.parametrize("loss", ["poisson", pytest.param("huber", marks=pytest.mark.long)])
def test_a_sparse_table_is_solved_in_tiles(loss, tiled):
    matrix, x0 = sparse.csr_array(HOLED), low_rank_start(KEY, HOLED, 2, loss, **EFFECTS)
    result = ia.solve(low_rank(matrix, loss, reg=3, **EFFECTS), x0)
    assert result.converged and (result.form, result.y, result.multiplier) == ("secant", None, None)
    dense = ia.solve(low_rank(HOLED, loss, reg=3, **EFFECTS), result.x)
    assert result.objective == close_to(dense.objective, 1e-4)


def test_a_rank_that_cannot_fit_is_refused_with_its_memory():
    with pytest.raises(MemoryError, match=r"rank 1000000 needs about .* GiB"):
        low_rank_start(KEY, sparse.eye_array(10**5), 10**6)


PLANTED = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 30)) + 0.5 * rng.normal(size=(40, 30))


def test_cross_validation_finds_the_rank_with_one_program(compilations, capsys):
    choice = choose_low_rank(KEY, PLANTED, ranks=[5, 1, 2], regs=[30, 0.5, 0], progress=True)
    assert (
        sum("rounds" in str(one) for one in compilations) <= 1
        and "28/28" in capsys.readouterr().err
    )
    assert choice.rank == 2 and choice.losses.shape == (3, 3)
    # Half the noise's variance is the least loss, which a leak of held-out entries would undercut.
    assert 0.125 < choice.losses.min() == choice.losses[2].min() < 0.2 < choice.losses[0, 2]
    assert choice.solution.converged and choice.solution.x[0].shape == (40, 2)
    again = ia.solve(choice.problem, choice.solution)
    assert again.objective == close_to(choice.solution.objective, 1e-4)


@pytest.mark.long
def test_cross_validation_in_tiles_warns_of_the_edge(tiled):
    with pytest.warns(UserWarning, match="best rank, 2, lies on the edge"):
        choice = choose_low_rank(KEY, sparse.csr_array(PLANTED), ranks=[1, 2], regs=[1.0])
    assert 0.125 < choice.losses[1, 0] < 0.25 and choice.solution.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranks": []}, "ranks must be a list"),
        ({"regs": 1.0}, "regs must be a list"),
        ({"ranks": [0]}, "ranks must be"),
        ({"regs": [-1]}, "regs must be"),
        ({"folds": 1}, "folds must be"),
        ({"folds": 5000}, "folds is 5000.*empty"),
    ],
)
def test_a_bad_grid_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        choose_low_rank(KEY, PLANTED, **{"ranks": [1], "regs": [1]} | options)


@pytest.mark.parametrize("loss", ["kl", pytest.param("huber", marks=pytest.mark.long)])
def test_nmf_completes_a_table(loss):
    truth = 5 * rng.random((20, 2)) @ rng.random((2, 15))
    data = np.ma.array(np.where(HIDDEN, -1, truth), mask=HIDDEN)
    result = ia.solve(nmf(data, 1e-3, loss), factorization_start(KEY, data, 2, True, loss))
    assert result.converged and np.abs(result.y - truth).max() < 0.1


def test_cp_completes_a_tensor_of_four_axes():
    truth = np.einsum("ir,jr,kr,lr->ijkl", *(rng.random((n, 2)) for n in (6, 5, 4, 7)))
    weights = rng.random(truth.shape) < 0.6
    start = factorization_start(KEY, data := np.where(weights, truth, 99), 2, True, weights=weights)
    result = ia.solve(cp(data, 1e-5, weights=weights), start)
    assert (
        result.converged and result.form == "alternating" and np.abs(result.y - truth).max() < 0.01
    )
