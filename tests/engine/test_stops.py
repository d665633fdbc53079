"""`objective`, and the two ways in which a user ends a run: `stop` and `callback`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iadmmn_jax as ia

from ..common import assert_same
from .test_solve import CASES, every_form

PROBLEM, X0, _ = CASES["alternating"]


@every_form
def test_objective_is_that_of_the_solution(problem, x0, method):
    solution = ia.solve(problem, x0, method=method, max_steps=100)
    assert ia.objective(problem, solution.x) == pytest.approx(float(solution.objective), rel=1e-5)


def test_objective_eliminates_y_under_jit_vmap_and_grad():
    def value(x, data):
        B, h = np.diag([2.0, 4.0]), lambda x, data: x["a"] * data
        return ia.objective(ia.Problem(h, lambda y, _: y @ y, B=B, args=data), {"a": x})

    x, data = jnp.array([[1.0, 2.0], [3.0, 4.0]]), jnp.array([2.0, 4.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(value, (0, None)))(x, data), [5, 25], rtol=1e-6)
    np.testing.assert_allclose(jax.grad(value, (0, 1))(x[0], data), [[2, 4], [1, 2]], rtol=1e-6)


def test_objective_at_its_edges():
    boxed = ia.Problem(F=lambda x, _: x @ x, f=ia.prox.box(0, 1))
    assert ia.objective(boxed, jnp.array([2.0])) == np.inf
    wide = ia.Problem(lambda x, _: x, lambda y, _: y @ y, B=np.ones((1, 2)))
    with pytest.raises(ValueError, match="more columns than rows"):
        ia.objective(wide, jnp.ones(1))


@every_form
def test_a_stopped_run_returns_the_point_that_was_seen_and_resumes_exactly(problem, x0, method):
    seen, solve = [], functools.partial(ia.solve, problem, method=method, tol=0)

    def callback(x, objective, steps):
        seen.append((steps, objective, x))
        return len(seen) == 3

    stopped = solve(x0, callback=callback)
    assert stopped.status == ia.Status.STOPPED and "go on" in stopped.message
    assert 0 == seen[0][0] < seen[1][0] < seen[2][0] == stopped.steps and len(seen) == 3
    assert_same((stopped.objective, stopped.x), (np.float32(seen[2][1]), seen[2][2]))
    for _, objective, x in seen:
        assert ia.objective(problem, x) == pytest.approx(objective, rel=1e-4)
    assert np.isfinite(stopped.residuals.worst)
    whole = solve(x0, callback=lambda *_: None, max_steps=int(stopped.steps) + 5)
    assert_same(solve(stopped, callback=lambda *_: None, max_steps=5).x, whole.x)


def test_a_callback_sees_the_last_check_and_a_new_one_compiles_nothing(compilations):
    ia.solve(PROBLEM, X0, callback=lambda *_: False)
    compilations.clear()
    seen = []
    solution = ia.solve(PROBLEM, X0, callback=lambda x, objective, steps: seen.append(steps))
    assert not compilations
    assert solution.converged and seen == [*range(0, 36, 6), *range(36, solution.steps + 1, 12)]


def test_a_callback_ends_a_run_under_jit_and_its_exception_reaches_the_caller():
    failing = False

    def callback(x, objective, steps):
        if failing:
            raise KeyError("the plot is closed")
        return steps >= 12

    def solve(x0):
        return ia.solve(PROBLEM, x0, callback=callback)

    jitted = jax.jit(solve)
    assert (jitted(X0).steps, jitted(X0).status) == (12, ia.Status.STOPPED)
    failing = True
    with pytest.raises(KeyError, match="the plot is closed"):
        solve(X0)
    with pytest.raises(Exception, match="the plot is closed"):
        jax.block_until_ready(jitted(X0))
    failing = False
    assert solve(X0).steps == 12


def test_a_callback_leaves_the_derivative_alone():
    seen = []

    def minimiser(a):
        problem = ia.Problem(lambda x, _: x**3 - a, lambda y, _: y**2)
        return ia.solve(problem, 1.0, callback=lambda *values: seen.append(values)).x

    assert jax.grad(minimiser)(8.0) == pytest.approx(1 / 12, rel=1e-3) and len(seen) > 2


def test_under_vmap_each_member_stops_by_itself_and_a_callback_is_refused():
    def solve(limit, **options):
        x0 = tuple(block + 0 * limit for block in X0)
        return ia.solve(PROBLEM, x0, stop=lambda x, objective, steps: steps >= limit, **options)

    runs = jax.vmap(solve)(jnp.array([0, 12, 10_000]))
    assert list(runs.steps[:2]) == [0, 12]
    assert list(runs.status) == [ia.Status.STOPPED, ia.Status.STOPPED, ia.Status.CONVERGED]
    with pytest.raises(ValueError, match="under vmap use stop"):
        jax.vmap(functools.partial(solve, callback=print))(jnp.arange(2))


def test_only_a_callback_calls_the_host():
    def program(**options):
        return str(jax.make_jaxpr(lambda: ia.solve(PROBLEM, X0, **options))())

    assert "callback" not in program() + program(stop=lambda x, objective, steps: objective < 1)
    assert "callback" in program(callback=print)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": True}, "stop must be a function"),
        ({"callback": 3}, "callback must be a function"),
        ({"stop": lambda x, *_: x[0] > 0}, "stop must return one boolean"),
        ({"stop": lambda *_: None}, "stop must return one boolean"),
    ],
)
def test_a_bad_rule_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ia.solve(PROBLEM, X0, **options)
