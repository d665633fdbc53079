"""The tiled objective, the options that use it, and folds of a large table."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.special import expit
from sklearn import metrics

import iadmmn_jax as ia
from benchmarks.factorization.scale import collectives
from iadmmn_jax._model.low_rank import _tiles
from iadmmn_jax._util import _hardware
from iadmmn_jax.lmf._objective import problem_for
from iadmmn_jax.lmf._predictor import Predictor
from iadmmn_jax.lmf._settings import DEFAULTS
from iadmmn_jax.lmf.fitting import _driver, _fit, _representations
from iadmmn_jax.lmf.fitting._placement import Placement
from iadmmn_jax.lmf.fitting._task import Task
from iadmmn_jax.lmf.selection import _folds

from .test_estimator import MASK, Y

COUNTS = Y * np.random.default_rng(1).integers(1, 40, Y.shape)


def task_of(data, mask=None, **params):
    return Task.of(DEFAULTS | {"rank": 3} | params, data, mask, None, None)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(_hardware, "_CPU", _hardware._CPU._replace(tile_rows=4, tile_columns=5))


@pytest.mark.parametrize("distribute", [None, "rows"])
@pytest.mark.parametrize("uneven", [False, True])
def test_value_and_gradient_are_the_dense_form_s(distribute, uneven, x64):
    options = {"bias_reg": 0.3, "count_power": 1.0, "confidence": "log"} if uneven else {}
    task = task_of(COUNTS if uneven else Y, MASK, biases=True, reg=(1.0, 2.0), **options)
    placement = Placement.of(distribute)
    x, results = placement.factors(task.first_factors(0)), []
    for form in (_representations.Representation.DENSE, _representations.Representation.TILED):
        problem = problem_for(_representations.data_of(task, form, placement), biases=True)

        def objective(x, data, p=problem):
            return p.F(x, data) + p.G(p.h(x, data), data)

        function = jax.jit(jax.value_and_grad(objective))
        results.append(jax.tree.leaves(function(x, problem.args)))
    for dense, tiled in zip(*results, strict=True):
        np.testing.assert_allclose(tiled, dense, rtol=1e-11, atol=1e-12)
    if distribute:
        assert {part.data.shape[0] for part in problem.args.labels.places.addressable_shards} == {1}
        sent = collectives(function.lower(x, problem.args).compile().as_text())
        assert {name for name, _ in sent} == {"all-reduce"}


@pytest.mark.parametrize("full", [0, np.inf], ids=["dense products", "sparse products"])
def test_the_metric_has_each_row_s_own_mean_and_the_average_hessian(full, x64, monkeypatch):
    monkeypatch.setattr(_tiles, "_FULL", full)
    task = task_of(Y, reg=1.0, c=1.0, count_power=0.0)
    problem = problem_for(
        _representations.data_of(task, _representations.Representation.TILED, Placement.of(None)),
        biases=False,
    )
    (U, V), slopes = task.first_factors(0), np.random.default_rng(0).normal(size=(30, 3))
    first = ia.init(problem, (U, V))
    state = ia.solve(problem, first, tol=0, max_steps=1).state
    side, (U, V) = state._iterate.survey.metric.rows, state.x
    weights = expit(U @ V) * np.where(Y, expit(-U @ V), 1)  # a zero's slope stands in
    mass, means = weights.sum(1), weights @ V.T / weights.sum(1, keepdims=True)
    covariance = (V * weights.sum(0) @ V.T - means.T * mass @ means) / mass.sum()
    hessians = mass[:, None, None] * (covariance + means[:, None] * means[..., None]) + np.eye(3)
    np.testing.assert_allclose(np.einsum("iab,ib->ia", hessians, side.solve(slopes)), slopes)


@pytest.mark.long
def test_a_large_sparse_table_takes_tiles_and_meets_the_dense_fit(monkeypatch, capsys):
    dense = ia.LogisticMF(rank=3).fit(Y)
    for module, name in (
        (_tiles, "LARGE"),
        (_fit, "_LEAST_WORK"),
        (_driver, "_LEAST_SECONDS"),
    ):
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(_tiles, "SPARSE", 0.5)
    monkeypatch.setattr(type(task_of(Y).table), "dense", None)
    tiled = ia.LogisticMF(rank=3, distribute="rows").fit(sparse.csr_array(Y))
    assert tiled.status_ is ia.Status.CONVERGED and "expect" in capsys.readouterr().err
    np.testing.assert_allclose(tiled.predict_proba(), dense.predict_proba(), atol=5e-3)
    scores = ia.LogisticMF(rank=3).evaluate(sparse.csr_array(Y), folds=3)
    assert 0.8 < scores.auc[0] < 0.97  # near 1, the held-out entries would have been fitted


@pytest.mark.long
def test_confidence_and_uneven_ridges_minimise_the_documented_objective():
    options = {"biases": True, "bias_reg": 0.3, "count_power": 1.0, "confidence": "log"}
    model = ia.LogisticMF(3, 2.0, 4.0, **options).fit(COUNTS)
    rows, columns = ((k + k.mean()) / (2 * k.mean()) for k in (Y.sum(1), Y.sum(0)))

    def objective(flat):
        U, V = flat[:120].reshape(30, 4), flat[120:].reshape(4, 24)
        W = U[:, :3] @ V[:3] + U[:, 3:] + V[3]
        loss = 2 * np.log2(1 + COUNTS) * np.logaddexp(0, -W) + (1 - Y) * np.logaddexp(0, W)
        ridge = 4 * (rows @ np.sum(U[:, :3] ** 2, 1) + np.sum(V[:3] ** 2, 0) @ columns)
        return loss.sum() + (ridge + 0.3 * (U[:, 3] @ U[:, 3] + V[3] @ V[3])) / 2

    # The problem has two local minima, so the two forms need not end in the same one.
    for fit in (model, ia.LogisticMF(3, 2.0, 4.0, negatives=99, **options).fit(COUNTS)):
        found = np.r_[np.c_[fit.U_, fit.row_bias_].ravel(), fit.V_.ravel(), fit.col_bias_]
        assert fit.objective_ == pytest.approx(objective(found.astype(float)), rel=1e-5)
        assert optimize.minimize(objective, found.astype(float)).fun > fit.objective_ * (1 - 1e-5)
    again = model.fold_in(COUNTS[:5]).predict_proba()
    np.testing.assert_allclose(again, model.predict_proba()[:5], atol=2e-3)


@pytest.mark.parametrize("options", [{"confidence": "log"}, {"count_power": 0.5, "biases": True}])
def test_a_table_that_fits_takes_the_alternating_form(options):
    task, placement = task_of(Y, MASK, **options), Placement.of(None)
    data = _representations.data_of(
        task, _representations.representation_of(task, placement), placement
    )
    problem = problem_for(data, task.params["biases"])
    assert ia.explain(problem, task.first_factors(0)).startswith("form: alternating")


@pytest.mark.long
def test_counts_in_the_problem_are_the_estimator_s():
    problem = ia.problems.logistic_mf(COUNTS, 0.5, 2.0, MASK, confidence="linear")
    model = ia.LogisticMF(3, 0.5, 2.0, confidence="linear").fit(COUNTS, MASK)
    solution = ia.solve(problem, (model.U_, model.V_))  # the problem has several local minima
    assert solution.converged and solution.objective == pytest.approx(model.objective_, rel=1e-4)
    with pytest.raises(ValueError, match="counts in Y"):
        ia.problems.logistic_mf(-COUNTS, confidence="log")


@given(seed=st.integers(0, 999), over=st.sampled_from(["pairs", "rows", "columns"]))
def test_large_folds_part_the_table_and_score_like_scikit_learn(seed, over):
    rng, covered = np.random.default_rng(seed), 0
    U, V = rng.integers(-2, 3, (30, 2)) / 2, rng.integers(-2, 3, (2, 24)) / 2  # with ties
    for training, score in _folds.by_groups(task_of(Y, MASK), over, 3, 5, rng):
        held = training.fold_keys[0][:, None] == training.fold_keys[1]
        covered, held = covered + held, held & MASK
        assert not (training.table.dense()[held] == 1).any()
        pairs = Y[held], expit(U @ V)[held]
        expected = metrics.average_precision_score(*pairs), metrics.roc_auc_score(*pairs)
        assert score(Predictor.of(U, V, False))[:2] == pytest.approx(expected)
    assert np.all(covered == 1)
