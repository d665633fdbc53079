"""Saddles are left, and a kink or an objective without a floor is named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import iadmmn_jax as ia
from benchmarks.verdicts import changes, claims_traps

from ..common import METHODS, RANK, SHAPE, Y, assert_same, close_to, half_squares, start

ZEROS = np.zeros((SHAPE[0], RANK), np.float32), np.zeros((RANK, SHAPE[1]), np.float32)
DATA = np.random.default_rng(0).normal(size=SHAPE).astype(np.float32)
BEST_FIT = np.sum(np.linalg.svd(DATA, compute_uv=False)[RANK:] ** 2) / 2
LOW_RANK = ia.Problem(lambda x, _: x[0] @ x[1], lambda y, a: jnp.sum((y - a) ** 2) / 2, args=DATA)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
@pytest.mark.long
def test_zero_factors_are_left(method):
    result = ia.solve(LOW_RANK, ZEROS, method=method)
    assert result.converged and result.objective == close_to(BEST_FIT, 1e-3)


def test_a_saddle_is_left_by_the_same_program_and_alike_under_jit(compilations):
    problem = ia.Problem(lambda x, _: x[0] * x[1] * x[2] ** 2 - 3, half_squares)
    assert ia.solve(problem, np.ones(3)).converged
    compilations.clear()
    direct = ia.solve(problem, np.array([0.0, 0.0, 1.0]))
    assert not compilations
    whole = jax.jit(lambda x0: ia.solve(problem, x0))(np.array([0.0, 0.0, 1.0]))
    assert direct.converged and direct.steps == whole.steps > 0
    np.testing.assert_allclose(direct.x, whole.x, rtol=1e-5)


def test_a_saddle_that_is_met_on_the_way_keeps_to_max_steps():
    problem = ia.Problem(lambda x, _: jnp.array([x[0] ** 3 - 8, x[1] ** 2 - 9]), half_squares)
    traced = jax.jit(lambda limit: ia.solve(problem, np.array([5.0, 0.0]), max_steps=limit))
    whole = traced(100)
    assert whole.converged and np.allclose(np.abs(whole.x), [2, 3], rtol=1e-3)
    for limit in range(int(whole.steps) + 1):
        direct = ia.solve(problem, np.array([5.0, 0.0]), max_steps=limit)
        assert direct.steps == limit and direct.status == traced(limit).status


def test_a_zero_column_is_left():
    U, V = (np.array(block) for block in start())
    U[:, 0], V[0] = 0, 0
    result = ia.solve(LOW_RANK, (U, V))
    assert result.converged and result.objective == close_to(BEST_FIT, 1e-3)


def test_a_saddle_with_no_step_to_spare_is_not_converged():
    assert ia.solve(LOW_RANK, ZEROS, max_steps=0).status == ia.Status.MAX_STEPS


def test_zero_factors_that_are_the_minimum_are_returned_as_they_are():
    result = ia.solve(ia.problems.logistic_mf(Y, 1.0, 100.0), ZEROS)
    assert result.converged and result.steps <= 24 and not np.any(result.x[0])


def test_three_zero_factors_are_left():
    product = ia.Problem(lambda x, _: jnp.prod(x) - 8, half_squares)
    result = ia.solve(product, np.zeros(3))
    assert result.converged and np.prod(result.x) == close_to(8, 1e-3)


@pytest.mark.long
def test_a_saddle_under_a_constraint_is_left():
    problem = ia.Problem(
        F=lambda x, _: x[0] ** 2 - x[1] ** 2, h=lambda x, _: x @ x, g=ia.prox.box(-1, 4)
    )
    result = ia.solve(problem, np.zeros(2))
    assert result.converged and np.allclose(np.abs(result.x), [0, 2], atol=1e-3)


@pytest.mark.long
def test_three_zero_factors_are_left_under_a_constraint():
    problem = ia.Problem(
        lambda x, _: x[3], F=lambda x, _: (jnp.prod(x[:3]) - 8) ** 2 + x[3], g=ia.prox.box(0, 1)
    )
    result = ia.solve(problem, np.zeros(4))
    assert result.converged and np.prod(result.x[:3]) == close_to(8, 1e-2)


@pytest.mark.long
def test_a_multistart_leaves_a_saddle():
    runs = ia.multistart(LOW_RANK, lambda key: ZEROS, jax.random.key(0), 4, batch_size=2)
    assert np.all(runs.all.converged) and np.allclose(runs.all.objective, BEST_FIT, rtol=1e-3)


@pytest.mark.parametrize(
    "family",
    [
        "two exponentials",
        "symmetric factors, optax.lbfgs",
        *(
            pytest.param(name, marks=pytest.mark.long)
            for name in (
                "sphere",
                "sphere, nested",
                "symmetric NMF, joint",
                "symmetric NMF, IADMMn",
            )
        ),
    ],
)
def test_a_symmetric_start_ends_at_a_minimum(family):
    counts = claims_traps.tally(family, "float32", range(5), change=changes.changed)
    assert counts["solved and converged"] == 5


def test_a_saddle_whose_objective_vanishes_is_left_under_vmap_and_grad():
    def depth(weight):
        problem = ia.Problem(F=lambda x, w: x[0] ** 2 - w * x[1] ** 2 + x[1] ** 4, args=weight)
        return ia.solve(problem, np.array([1.0, 0.0])).objective

    weights = jnp.array([0.5, 2.0])
    assert_same(
        jax.vmap(jax.value_and_grad(depth))(weights), (-(weights**2) / 4, -weights / 2), atol=1e-3
    )


def test_a_point_is_nudged_unless_it_is_proved_a_minimum_or_tol_is_0():
    product = ia.Problem(lambda x, _: jnp.prod(x) - 8, half_squares)
    assert not np.any(ia.solve(product, np.zeros(3), tol=0, max_steps=20).x)
    valley = ia.solve(product, np.full(3, 2.0))
    assert valley.converged and valley.steps >= 3 and np.all(valley.x == 2)
    assert ia.solve(ia.Problem(lambda x, _: x**3 - 8, half_squares), 2.0).steps == 0


def test_a_run_that_is_cut_during_its_nudge_resumes_exactly():
    product, x0 = ia.Problem(lambda x, _: jnp.prod(x) - 8, half_squares), np.zeros(3)
    whole = ia.solve(product, x0)
    for cut in range(1, 5):
        assert_same(ia.solve(product, ia.solve(product, x0, max_steps=cut)).x, whole.x)


def test_a_kink_in_G_makes_no_false_claim_and_is_named():
    for _, result, error in claims_traps.outcomes("quantile loss in G", "float32", range(12)):
        assert result.status in (ia.Status.STALLED, ia.Status.LINE_SEARCH_FAILED) and error < 300
        assert "kink" in result.message and " g" in result.message


def test_another_failure_blames_no_kink():
    result = ia.solve(ia.Problem(lambda x, _: x**2 - 2, half_squares), 1.0, tol=1e-30)
    assert result.status == ia.Status.STALLED and "kink" not in result.message


@given(st.sampled_from([1, 2, 3, 4]), st.integers(-3, 3), st.floats(0.5, 3))
def test_a_falling_power_is_unbounded(degree, decade, x0):
    falling = ia.Problem(F=lambda x, a: -a[0] * jnp.sum(x ** a[1]), args=(10.0**decade, degree / 1))
    result = ia.solve(falling, np.array([x0]), max_steps=1000)
    assert result.status == ia.Status.UNBOUNDED and "add a bound" in result.message


@given(st.integers(0, 999), st.sampled_from([3, 100, 1000]), st.sampled_from([1e-4, 1e-12]))
def test_a_polynomial_with_a_floor_is_never_unbounded(seed, max_steps, tol):
    rng = np.random.default_rng(seed)
    coefficients = rng.normal(size=4) * 10.0 ** rng.integers(-2, 3, 4)
    coefficients[3] = abs(coefficients[3])
    quartic = ia.Problem(F=lambda x, c: jnp.sum(c * x ** jnp.arange(1, 5)), args=coefficients)
    result = ia.solve(quartic, rng.normal(size=1), max_steps=max_steps, tol=tol)
    assert result.status != ia.Status.UNBOUNDED


def test_a_pole_is_unbounded():
    result = ia.solve(ia.Problem(F=lambda x, _: jnp.sum(jnp.log(x))), np.ones(1))
    assert result.status == ia.Status.UNBOUNDED


@pytest.mark.parametrize(("upper", "status"), [(np.inf, "UNBOUNDED"), (50.0, "CONVERGED")])
@pytest.mark.long
def test_a_linear_program_is_unbounded_only_without_its_bound(upper, status):
    limits = ia.prox.box(np.array([-1.0, 0.0]), np.array([1.0, upper]))
    problem = ia.Problem(
        F=lambda x, _: -x[0] - x[1], h=lambda x, _: jnp.array([x[0] - x[1], x[0]]), g=limits
    )
    assert ia.solve(problem, np.zeros(2)).status == ia.Status[status]
