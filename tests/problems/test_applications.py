"""Each application against an answer that was found another way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import iadmmn_jax as ia
from benchmarks.cases import instances, nist
from iadmmn_jax import problems

from ..common import RANK, SHAPE, Y, assert_same, half_squares, logistic

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", nist.MODELS)
@pytest.mark.long
def test_nist_from_both_starts(name, shared, x64):
    data, model = nist.read(name), nist.MODELS[name]
    bare = ia.Problem(lambda x, _: model(x[0], data.x) - data.y, half_squares)
    built = problems.regression(lambda x, t: model(x[0], t), data.x, data.y)
    for problem in (bare, built) if name in ("MGH17", "Misra1a") else (bare,):
        for guess in data.starts:
            result = ia.solve(problem, (guess,))
            assert result.converged and data.matched_by(result.x[0])


def test_weighted_huber_regression_matches_scipy(x64):
    t, (y,) = instances.decays(1)
    y[::9] += 5
    weights, guess = 1 + t, np.array([1.0, 1.0, 0.0])
    model = lambda x, t: instances.decay(x[0], t)  # noqa: E731
    problem = problems.regression(model, t, y, loss="huber", delta=0.05, weights=weights)
    result = ia.solve(problem, problems.regression_start(KEY, (guess,)))
    expected = least_squares(
        lambda b: weights**0.5 * (instances.decay(b, t, np) - y),
        guess,
        loss="huber",
        f_scale=0.05,
        ftol=1e-14,
    )
    assert result.converged
    np.testing.assert_allclose(result.x[0], expected.x, rtol=1e-5)


@pytest.mark.heavy
@pytest.mark.long
def test_a_network_with_l1_finds_the_inputs_that_matter():
    inputs, targets = instances.teacher_data()
    problem = problems.regression(problems.network, inputs, targets, penalty=(ia.prox.l1(0.3),) * 2)
    result = ia.solve(problem, problems.network_start(KEY, (10, 16, 1)))
    weights = np.abs(result.x[0][0])
    assert result.converged and np.std(result.y) < 0.03 and np.mean(weights == 0) > 0.8
    assert weights[:2].max(1).min() > 0.5 and weights[2:].max() < 0.01


@pytest.mark.heavy
@pytest.mark.long
def test_risk_parity_for_500_assets_matches_the_log_barrier_form(x64):
    C = instances.covariance(500)
    result = ia.solve(problems.risk_parity(C), problems.risk_parity_start(C))
    weights = np.asarray(result.x[0])
    assert result.converged and np.abs(instances.risk_imbalance(weights, C)).max() < 1e-6
    w = np.ones(500)
    for _ in range(100):  # damped Newton on w'C w / 2 - sum log w, which is self-concordant
        gradient = C @ w - 1 / w
        move = np.linalg.solve(C + np.diag(w**-2), gradient)
        w -= move / (1 + np.sqrt(move @ gradient))
    np.testing.assert_allclose(weights, w / w.sum(), rtol=1e-5)


def test_risk_parity_with_binding_bounds_is_as_good_as_ipopt(x64):
    for seed in range(3):
        C, bounds = instances.covariance(40, seed), (0.015, 0.04)
        x0 = problems.risk_parity_start(C)
        result = ia.solve(problems.risk_parity(C, *bounds), x0)
        theirs = instances.ipopt_risk_parity(C, *bounds)(x0[0])
        assert result.converged and np.isin(result.x[0], bounds).any()
        assert np.sum(result.x[0]) == pytest.approx(1, abs=1e-12)
        assert result.objective <= np.sum(instances.risk_imbalance(theirs, C) ** 2) / 2 * (1 + 1e-5)


@pytest.mark.heavy
@pytest.mark.long
def test_phase_retrieval_with_a_tenth_of_outliers():
    errors = []
    for seed in range(10):
        A, intensities, signal = instances.phase_retrieval(200, seed)
        x0 = problems.phase_retrieval_start(A, intensities)
        result = ia.solve(problems.phase_retrieval(A, intensities), x0)
        errors.append(instances.error_up_to_sign(result.x[0], signal))
    assert np.sum(np.array(errors) < 0.01) >= 9


@pytest.mark.heavy
@pytest.mark.long
def test_conductivity_is_recovered_to_the_noise_level(x64):
    field, *measured, noise = instances.conductivity(32)
    sources, sensors, readings = measured
    result = ia.solve(
        problems.conductivity(*measured, noise), problems.conductivity_start(*measured)
    )
    predicted = instances.sparse_potentials(np.asarray(result.x[0], float), sources)
    misfit = np.sqrt(np.mean((predicted[:, sensors[:, 0], sensors[:, 1]] - readings) ** 2))
    assert result.converged and 0.8 * noise < misfit < 1.05 * noise
    assert np.linalg.norm(result.x[0] - field) < 0.25 * np.linalg.norm(field)


@pytest.mark.long
def test_float32_noise_in_a_pde_ends_the_solve_early():
    _, *measured, noise = instances.conductivity(9)
    problem = problems.conductivity(*measured, noise)
    result = ia.solve(problem, problems.conductivity_start(*measured), tol=1e-7)
    assert result.status == ia.Status.STALLED and result.steps < 300


@pytest.mark.long
def test_nmf_recovers_its_factors_and_fits_as_well_as_scikit_learn():
    from sklearn.decomposition import NMF

    X, U, _ = instances.nonnegative_factors(80, 60, 4)
    result = ia.solve(problems.nmf(X), problems.factorization_start(KEY, X, 4, nonnegative=True))
    theirs = NMF(4, tol=1e-8, max_iter=5000, random_state=0).fit(X).reconstruction_err_
    assert result.converged and min(block.min() for block in result.x) >= 0
    assert np.linalg.norm(result.y - X) <= 1.001 * theirs
    assert instances.worst_match(result.x[0], U) > 0.999


def test_sparse_factors_are_recovered():
    rng = np.random.default_rng(0)
    U, V = rng.normal(size=(30, 4)), rng.normal(size=(4, 200)) * (rng.random((4, 200)) < 0.25)
    X = U @ V + 0.01 * rng.normal(size=(30, 200))
    result = ia.solve(problems.sparse_mf(X, 0.3), problems.factorization_start(KEY, X, 4))
    assert result.converged and np.mean(result.x[1] == 0) > 0.6
    assert instances.worst_match(result.x[1].T, V.T) > 0.99


@pytest.mark.long
def test_cp_recovers_its_factors():
    X, factors = instances.tensor((12, 10, 8), 3)
    result = ia.solve(problems.cp(X), problems.factorization_start(KEY, X, 3))
    assert result.converged and min(map(instances.worst_match, result.x, factors)) > 0.999


@pytest.mark.long
def test_listed_entries_agree_with_the_masked_matrix(x64):
    mask = np.random.default_rng(0).random(SHAPE) < 0.7
    x0 = problems.logistic_mf_start(KEY, SHAPE, 12)  # at full rank the minimum is unique
    dense = ia.solve(problems.logistic_mf(np.where(mask, Y, np.nan), 2, 1, mask), x0)
    result = ia.solve(problems.logistic_mf_entries(*np.nonzero(mask), Y[mask], SHAPE, 2, 1), x0)
    assert dense.converged and result.converged and result.y.shape == (mask.sum(),)
    assert result.objective == pytest.approx(logistic(*result.x, Y, 2, 1, mask)[0], rel=1e-12)
    assert_same(result.x[0] @ result.x[1], dense.y, atol=1e-5)


@pytest.mark.parametrize("negatives", [1, 1000])
def test_sampled_negatives_are_distinct_and_unlisted(negatives):
    rows, columns = np.nonzero(Y)
    data = problems.logistic_mf_entries(
        rows, columns, np.ones(len(rows)), SHAPE, negatives=negatives
    ).args
    assert len(set(zip(data.rows.tolist(), data.columns.tolist(), strict=True))) == len(data.rows)
    assert len(data.rows) == min((1 + negatives) * Y.sum(), Y.size)
    np.testing.assert_array_equal(Y[data.rows, data.columns], data.labels)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: problems.risk_parity([[1, 0.5], [0, 1]]), "covariance must be symmetric"),
        (lambda: problems.risk_parity([[1, 2], [2, 1]]), "covariance must be positive semi"),
        (lambda: problems.risk_parity([[1, np.nan], [np.nan, 1]]), "covariance must be finite"),
        (lambda: problems.risk_parity(np.eye(3), upper=0.3), "no feasible point"),
        (lambda: problems.risk_parity(np.eye(3), lower=0.4), "no feasible point"),
        (lambda: problems.regression(jnp.dot, np.ones(2), [1, np.inf]), "targets must be finite"),
        (lambda: problems.regression(jnp.dot, np.ones(2), [1, 1], weights=[1, -1]), "weights"),
        (lambda: problems.phase_retrieval(np.ones((3, 2)), [1, 2]), "intensities has shape"),
        (lambda: problems.conductivity(np.ones((1, 4, 4)), [[4, 0]], [[1.0]], 1), "sensors"),
        (lambda: problems.nmf([[1, np.inf]]), "X must be finite"),
        (lambda: problems.sparse_mf(np.eye(2), -1), "weight"),
        (lambda: problems.logistic_mf_entries([0], [RANK], [1], (1, RANK)), "columns must be in"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
