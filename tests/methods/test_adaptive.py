"""The default method on factorizations, and the structure that it detects."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import iadmmn_jax as ia
from benchmarks.cases.factorizations import drug_target, planted
from benchmarks.factorization.engine import solve_bytes
from iadmmn_jax._local import _irls
from iadmmn_jax._model._model import Model
from iadmmn_jax._model.binding._bind import trace_problem
from iadmmn_jax._tracing.analyses import _structure
from iadmmn_jax._util._linalg import inverse
from iadmmn_jax.methods.published._parts import BlockStructure

from ..common import Y, assert_same, close_to, logistic, start


def scipy_minimum(x0, Y, c, reg):
    split = x0[0].size

    def function(v):
        U, V = v[:split].reshape(x0[0].shape), v[split:].reshape(x0[1].shape)
        value, gradient = logistic(U, V, Y, c, reg)
        return value, np.concatenate([g.ravel() for g in gradient])

    flat = np.concatenate([np.ravel(block) for block in x0])
    return minimize(function, flat, jac=True, method="L-BFGS-B", options={"ftol": 1e-8}).fun


@pytest.mark.parametrize("name", ["planted", "nr", "gpcr"])
@pytest.mark.heavy
@pytest.mark.long
def test_defaults_match_scipy_in_float32(name, request):
    from threadpoolctl import threadpool_limits

    if name != "planted":
        request.getfixturevalue("shared")
    data = planted(40, 30, 0) if name == "planted" else drug_target(name).to_numpy()
    x0 = ia.problems.logistic_mf_start(jax.random.key(0), data.shape, 20)
    for c, reg in [(1, 0.05), (20, 0.05), (5, 0.5), (20, 2), (2, 6), (1, 40), (1, 500), (20, 500)]:
        result = ia.solve(ia.problems.logistic_mf(data, c, reg), x0)
        assert result.converged, (c, reg)
        assert result.objective == pytest.approx(logistic(*result.x, data, c, reg)[0], rel=1e-5)
        with threadpool_limits(1):
            assert result.objective <= 1.005 * scipy_minimum(x0, data, c, reg), (c, reg)
        assert reg < 500 or np.abs(result.x[0]).max() < 1e-3


@given(
    st.integers(0, 999), st.floats(0.3, 30), st.floats(0.03, 30), st.sampled_from([1e-3, 1, 300])
)
def test_any_start_and_setting_ends_at_a_stationary_point(seed, c, reg, size):
    data = np.random.default_rng(seed).random(Y.shape) < 0.25
    result = ia.solve(ia.problems.logistic_mf(data, c, reg), tuple(size * b for b in start(seed)))
    value, gradient = logistic(*result.x, data, c, reg)
    assert result.converged
    assert max(np.abs(g).max() for g in gradient) < 1e-3 * (value * (reg + 1)) ** 0.5


@pytest.mark.long
def test_both_forms_and_plain_functions_reach_the_same_minimum(x64):
    problem = ia.problems.logistic_mf(Y, 2.0, 1.0)
    x0 = ia.problems.logistic_mf_start(jax.random.key(0), Y.shape, 12)  # at full rank it is unique
    general = dataclasses.replace(problem, hints=ia.Hints(affine=False, G_elementwise=False))
    plain = ia.Problem(
        h=lambda x, _: jnp.einsum("ir,rj->ij", *x),
        G=lambda W, Y: jnp.sum((1 + Y) * jnp.logaddexp(0, W) - 2 * Y * W),
        F=lambda x, _: (jnp.linalg.norm(x[0]) ** 2 + jnp.linalg.norm(x[1]) ** 2) / 2,
        args=Y * 1.0,
    )
    results = [ia.solve(p, x0) for p in (problem, general, plain)]
    assert [result.form for result in results] == ["alternating", "joint", "alternating"]
    assert all(result.converged for result in results)
    assert_same([r.y for r in results[1:]], [results[0].y] * 2, atol=1e-5)


@pytest.mark.parametrize("size", [0.01, 1.0, 300.0])
def test_robust_factorization_far_from_its_data(size):
    rng = np.random.default_rng(0)
    clean = size * rng.normal(size=(30, 2)) @ rng.normal(size=(2, 25))
    data = clean + 20 * size * (rng.random(clean.shape) < 0.03)
    problem = ia.Problem(
        lambda x, _: x[0] @ x[1],
        lambda y, a: jnp.sum(jnp.sqrt(a[1] ** 2 + (y - a[0]) ** 2)),
        args=(data, 0.05 * size),
    )
    result = ia.solve(problem, (rng.normal(size=(30, 2)) / 9, rng.normal(size=(2, 25)) / 9))
    assert result.converged and np.median(np.abs(result.y - clean)) < 0.02 * size


@pytest.mark.parametrize("term", [None, ia.prox.box(0.1, 0.7)])
@pytest.mark.long
def test_a_fixed_target_gives_the_general_path_s_minimum(term, x64):
    def problem(G):
        F = lambda x, _: (jnp.sum(x[0] ** 2) + 3 * jnp.sum(x[1] ** 2)) / 4  # noqa: E731
        return ia.Problem(lambda x, _: x[0] @ x[1], G, F, (term, term), args=(Y * 1.0, 1.5))

    x0 = ia.problems.factorization_start(jax.random.key(0), Y, 2, nonnegative=True)
    fast = ia.solve(problem(lambda y, a: 1.5 * jnp.sum((y - a[0]) ** 2)), x0)
    general = ia.solve(problem(lambda y, a: a[1] * jnp.sum((y - a[0]) ** 2)), x0)
    targets = [result.state._iterate.sweeps.split.target for result in (fast, general)]
    assert targets[0] is None and targets[1] is not None
    assert fast.converged and general.converged
    assert_same((fast.y, fast.multiplier), (general.y, general.multiplier), atol=1e-5)


@pytest.mark.long
def test_a_result_starts_a_problem_that_gets_another_form():
    def problem(G):
        return ia.Problem(
            lambda x, _: x[0] @ x[1], G, lambda x, _: jnp.sum(x[0] ** 2), args=Y * 1.0
        )

    first = ia.solve(problem(lambda y, a: jnp.sum((y - a) ** 2)), start(), max_steps=5)
    robust = problem(lambda y, a: jnp.sum(jnp.sqrt(1 + (y - a) ** 2)))
    fresh = ia.solve(robust, first.x, max_steps=1)
    assert_same(ia.solve(robust, first, max_steps=1).state.x, fresh.state.x, rtol=1e-5, atol=1e-5)
    assert_same(ia.step(robust, first.state).x, fresh.state.x, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("G", "curvature"),
    [
        (lambda y, a: jnp.sum((y - a) ** 2) / 2, 1),
        (lambda y, a: jnp.mean(jnp.square(a - 3 * y)), 18 / 15),
        (lambda y, a: jnp.sum(y * y - a * y), 2),
        (lambda y, a: jnp.sum(a * y**2), None),
        (lambda y, a: jnp.sum(V * y**2), None),
        (lambda y, a: a[0, 0] * jnp.sum(y**2), None),
        (lambda y, a: jnp.sum(jnp.where(a > 0, y**2, 0)), None),
        (lambda y, a: jnp.sum(y[:2] ** 2), None),
        (lambda y, a: -jnp.sum(y**2), None),
        (lambda y, a: jnp.sum(a * y), None),
        (lambda y, a: jnp.sum(y) ** 2, None),
        (lambda y, a: jnp.sum(y**4), None),
    ],
)
def test_only_a_plain_sum_of_squares_has_a_known_curvature(G, curvature):
    model = Model(trace_problem(ia.Problem(lambda x, _: x[0], G, args=V), (jnp.ones((3, 5)),)))
    assert model.G_curvature == pytest.approx(curvature)


@given(st.floats(-6, 6), st.sampled_from([-1, 0, 1]))
def test_the_minimiser_of_each_entry_is_found(exponent, sign):
    robust, counts = minimisers_of(np.float32(sign * 10**exponent), np.float32(10**exponent))
    assert robust == pytest.approx(sign * 10**exponent, rel=2**-15)
    assert counts == pytest.approx(10**exponent, rel=2**-15)


@jax.jit
def minimisers_of(centre, count):
    def G(y):  # the second term is NaN, with its slope, below 0
        return jnp.log1p(jnp.abs(y[0] - centre)) + y[1] - 2 * jnp.sqrt(count * y[1])

    return _irls.minimisers(G, (centre, count))


def test_a_robust_fit_takes_few_steps_wherever_its_data_enter():
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(900, 120)), rng.normal(size=120)
    data = A @ truth + 100 * (rng.random(900) < 0.1)
    in_h = ia.Problem(
        lambda x, _: A @ x[0] - data, lambda y, _: optax.huber_loss(y, delta=0.01).sum()
    )
    in_G = ia.Problem(
        lambda x, _: A @ x[0], lambda y, _: optax.huber_loss(y, data, delta=0.01).sum()
    )
    for problem in (in_h, in_G):
        found = ia.solve(problem, (np.zeros(120),), max_steps=10).x[0]
        assert np.abs(found - truth).max() < 0.01


each_form_for_lists = pytest.mark.parametrize(
    ("method", "form"), [(None, "alternating"), (ia.Adaptive(form="secant"), "secant")]
)


def listed_problem():
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(500, size=9000), (400 * rng.random(9000) ** 2).astype(int)
    values = planted(500, 400, 0, 2)[rows, columns]
    return ia.problems.logistic_mf_entries(rows, columns, values, (500, 400), 2.0, 4.0)


@pytest.mark.heavy
@pytest.mark.long
@each_form_for_lists
def test_listed_entries_reach_the_joint_form_s_minimum_from_any_size_of_start(method, form):
    problem = listed_problem()
    x0 = ia.problems.logistic_mf_start(jax.random.key(0), (500, 400), 12)
    joint = ia.solve(dataclasses.replace(problem, hints=ia.Hints(affine=False)), x0)
    assert joint.converged and joint.form == "joint"
    for size in (1e-3, 1, 300):
        result = ia.solve(problem, tuple(size * block for block in x0), method=method)
        assert result.converged and result.form == form
        assert result.objective == close_to(joint.objective, 1e-4)
    cut = ia.solve(problem, ia.solve(problem, x0, method=method, max_steps=7), max_steps=9)
    assert_same(cut.x, ia.solve(problem, x0, method=method, max_steps=16).x, rtol=0, atol=0)


@pytest.mark.heavy
@pytest.mark.long
@each_form_for_lists
def test_listed_entries_complete_a_matrix_exactly_and_refuse_nan(method, form, x64):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(1500, 4)) @ rng.normal(size=(4, 1200))
    rows, columns = rng.integers(1500, size=50_000), rng.integers(1200, size=50_000)
    limit = 1.2 * np.abs(truth).max()
    problem = ia.Problem(
        lambda x, _: jnp.sum(x[0][rows] * x[1][columns], 1),
        lambda y, data: jnp.sum((y - data) ** 2 + 0 * jnp.log(limit - jnp.abs(y))),
        args=truth[rows, columns],
    )
    x0 = rng.normal(size=(1500, 4)) / 30, rng.normal(size=(1200, 4)) / 30
    result = ia.solve(problem, x0, method=method)
    assert result.converged and result.form == form
    np.testing.assert_allclose(result.x[0] @ result.x[1].T, truth, atol=1e-5)


V = np.random.default_rng(0).normal(size=(3, 5))


@pytest.mark.parametrize(
    ("h", "affine", "axis"),
    [
        (lambda U: U @ V, True, 0),
        (lambda U: (V.T @ U.T).T * 2 - np.ones((7, 5)), True, 0),
        (lambda U: U[:, :2] @ V[:2] + U[:, 2:], True, 0),
        (lambda U: jnp.concatenate([U, jnp.ones((7, 1))], 1) @ np.r_[V, V[:1]], True, 0),
        (lambda U: jnp.einsum("ir,rj,rk->ijk", U, V, V), True, 0),
        (lambda U: {"a": U @ V * V[0], "b": U.sum(1)}, True, 0),
        (lambda U: jnp.stack([U @ V, 2 * U @ V[::-1]]), True, 0),
        (lambda U: jnp.stack([a - 2 * b for a in U.T for b in jnp.unstack(U, axis=1)], 1), True, 0),
        (lambda U: np.arange(49.0).reshape(7, 7) @ U, True, 1),
        (lambda U: (U @ V) * np.arange(35.0).reshape(7, 5), True, None),
        (lambda U: jnp.where(np.eye(7, 5) > 0, U @ V, 0), True, None),
        (lambda U: (U - U.mean(0)) @ V, True, None),
        (lambda U: (U + U[::-1]) @ V, True, None),
        (lambda U: (U @ V).reshape(5, 7), True, None),
        (lambda U: jax.nn.relu(U @ V), False, None),
        (lambda U: U @ U.T, False, None),
    ],
)
def test_detected_structure_is_true(h, affine, axis):
    U = jnp.asarray(np.random.default_rng(1).normal(size=(7, 3)), jnp.float32)
    form = BlockStructure.of(h, U, None)
    assert (form.affine, form.axis) == (affine, axis)
    if axis is not None:
        linear, pull_back = jax.linearize(h, U)[1], jax.vjp(h, U)[1]
        assert_same(
            form.multiply(form.gram(h, U), U), pull_back(linear(U))[0], rtol=1e-4, atol=1e-4
        )


@pytest.mark.parametrize(
    ("G", "diagonal"),
    [
        (lambda y: jnp.sum(jax.nn.softplus(y) * V), True),
        (lambda y: jnp.mean(jnp.where(y > 1, y, y**2)), True),
        (lambda y: jnp.sum(jnp.exp(y[np.array([0, 1, 1]), np.array([2, 0, 0])])), True),
        (lambda y: jnp.sum(jnp.exp(y.T.ravel())), True),
        (lambda y: jnp.sum(y[:, :-1] ** 2) + y[:, -1] @ y[:, -1], True),
        (lambda y: jnp.sum(y[np.array([0, 1])] * y[np.array([1, 0])]), False),
        (lambda y: jnp.sum((y[1:] - y[:-1]) ** 2), False),
        (lambda y: jnp.sum(y[:, :3] * y[:, :3].T), False),
        (lambda y: jnp.sum(y.reshape(5, 3).T * y), False),
        (lambda y: y[0] @ y[1], False),
        (lambda y: jnp.sum(jax.nn.logsumexp(y, 1)), False),
        (lambda y: jnp.sum(y) ** 2, False),
        (lambda y: jnp.sum(y * y[::-1]), False),
        (lambda y: jnp.sum(y[0] * y), False),
    ],
)
def test_elementwise_losses_are_recognised(G, diagonal):
    assert _structure.has_diagonal_hessian(G, jnp.ones((3, 5))) == diagonal


@pytest.mark.parametrize("order", [1, 31, 32, 77, 100])
def test_inverse(order, x64):
    factor = np.random.default_rng(0).normal(size=(order, 2 * order))
    matrix = factor @ factor.T
    np.testing.assert_allclose(jax.jit(inverse)(matrix) @ matrix, np.eye(order), atol=1e-12)


@pytest.mark.parametrize(("method", "arrays"), [(ia.Adaptive(), 6), (ia.IADMMn(), 8.1)])
@pytest.mark.heavy
@pytest.mark.long
def test_a_solve_holds_few_large_arrays(method, arrays):
    """Each copy of x counts as 0.015 of an array."""
    x0 = np.ones((1500, 10), np.float32), np.ones((10, 1200), np.float32)
    problem = ia.problems.logistic_mf(np.eye(1500, 1200))
    assert solve_bytes(problem, x0, method) <= arrays * 4 * 1500 * 1200


@pytest.mark.long
def test_a_state_keeps_its_form_in_and_out_of_jit():
    problem = ia.Problem(
        lambda x, _: x[0] @ x[1], lambda y, a: jnp.sum(jnp.sqrt(1 + (y - a) ** 2)), args=Y * 1.0
    )
    for made, used in ((ia.init, jax.jit), (jax.jit(ia.init), lambda function: function)):
        state = made(problem, start())
        assert jax.tree.structure(used(ia.step)(problem, state)) == jax.tree.structure(state)
