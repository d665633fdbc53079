"""The loop: compiling, numbers, statuses and resuming, in every form."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import iadmmn_jax as ia
from iadmmn_jax.methods.adaptive._choice import FORMS
from iadmmn_jax.problems import logistic_mf

from ..common import METHODS, RANK, SHAPE, Y, assert_same, close_to, half_squares, logistic, start

both = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
KEY = jax.random.key(0)
T = np.linspace(0, 2, 20, dtype=np.float32)


def decay(data):
    """New lambdas on each call, closed over their data."""
    return ia.Problem(lambda x, _: x[0][0] * jnp.exp(-x[0][1] * T) - data, lambda y, _: y @ y / 2)


def series(term):
    """Smooth a noisy step, under a term on the differences."""
    data = np.sign(T - 1) + np.sin(40 * T) / 3
    problem = ia.Problem(
        lambda x, _: jnp.diff(x[0]),
        F=lambda x, data: jnp.sum((x[0] - data) ** 2),
        args=data,
        g=term,
    )
    return problem, (1 + T,)


CASES = {
    "alternating": (logistic_mf(Y), start(), ia.Adaptive()),
    "published": (logistic_mf(Y), start(), ia.IADMMn()),
    "joint": (decay(np.exp(-3 * T) + np.sin(9 * T) / 9), (np.array([9, -1], "f"),), ia.Adaptive()),
    "secant": (logistic_mf(Y), start(), ia.Adaptive("secant")),
    "interior": (*series(ia.prox.l1(0.5)), ia.Adaptive()),
    "nested": (*series(ia.prox.l2_ball(1.0)), ia.Adaptive()),
    "splitting": (*series(ia.prox.l1(0.5)), ia.Adaptive("splitting")),
    "custom": (logistic_mf(Y), start(), optax.lbfgs()),
}
every_form = pytest.mark.parametrize(("problem", "x0", "method"), CASES.values(), ids=CASES)


@pytest.mark.parametrize("make", [lambda beta: ia.Adaptive(), ia.IADMMn])
def test_new_numbers_compile_nothing(make, compilations):
    ia.solve(logistic_mf(Y, 2, 0.5), start(), method=make(9), max_steps=5)
    compilations.clear()
    other = logistic_mf(~Y, 3.5, (1, 2.0))
    ia.solve(other, start(1), method=make(20.5), tol=1e-2, max_steps=7)
    assert not compilations
    jax.jit(lambda v: v + 1)(np.zeros(3))
    assert compilations, "the counter must be able to count"


def test_a_rebuilt_problem_compiles_nothing_and_uses_its_own_data(compilations):
    x0 = (np.ones(2, np.float32),)
    ia.solve(decay(np.exp(-T)), x0)
    compilations.clear()
    result = ia.solve(decay(3 * np.exp(-2 * T)), x0)
    assert not compilations
    np.testing.assert_allclose(result.x[0], [3, 2], rtol=1e-3)


def test_rebuilt_functions_that_differ_in_a_constant_are_not_confused():
    for target in (1.0, 2.0):
        problem = ia.Problem(lambda x, _, t=target: x[0] - t, half_squares)
        assert ia.solve(problem, (0.0,)).x[0] == pytest.approx(target, rel=1e-3)


def test_a_problem_built_inside_jit_is_traced_once_and_holds_no_data():
    @jax.jit
    @chex.assert_max_traces(1)
    def fit(Y, c):
        return ia.solve(logistic_mf(Y, c), start())

    chex.clear_trace_counter()
    assert fit(Y * 1.0, 2.0).converged and fit(~Y * 1.0, 3.0).converged
    assert fit(Y * 2.0, 2.0).status == ia.Status.NOT_FINITE_START

    from iadmmn_jax._engine._solve import compiled_solve, limits_for, prepare

    data = np.random.default_rng(0).normal(size=200_000).astype(np.float32)
    inputs = prepare(ia.Problem(lambda x, _: x[0] - data, half_squares), (0.0,), None)
    assert (
        len(compiled_solve.lower(0, *inputs, limits_for(np.float32, 0, 1)).as_text()) < data.nbytes
    )


@every_form
def test_float32_stays_float32_in_64_bit_mode(problem, x0, method, x64):
    result = jax.eval_shape(lambda: ia.solve(problem, x0, method=method, history=3))
    if result.form == "custom":  # optax keeps counts and flags in 64 bits
        result = dataclasses.replace(result, state=None)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} <= {
        "float32",
        "int32",
        "uint32",
        "bool",
    }


def test_the_cases_cover_every_form():
    assert set(CASES) == {*FORMS, "published", "custom"}


@pytest.mark.heavy
@pytest.mark.parametrize("form", CASES)
def test_each_form_solves_as_users_compile_it_and_gives_its_name(form, compilations):
    problem, x0, method = CASES[form]
    jax.clear_caches()  # of programs that were compiled without the optimiser
    solution = ia.solve(problem, x0, method=method)
    assert compilations and solution.converged and solution.form == form
    if problem.g is None:  # of the same model, with no part of the solver
        gradient = jax.grad(lambda x: by_hand(problem, x))
        assert optax.tree.norm(gradient(solution.x)) < 1e-3 * optax.tree.norm(gradient(x0))
    else:
        x, data, u = solution.x[0], problem.args, solution.multiplier
        np.testing.assert_allclose(2 * (x - data), np.diff(u, prepend=0, append=0), atol=2e-3)
        np.testing.assert_allclose(problem.g.prox(np.diff(x) + u, 1.0), np.diff(x), atol=2e-3)


def by_hand(problem, x):
    ridge = 0 if problem.F is None else problem.F(x, problem.args)
    return problem.G(problem.h(x, problem.args), problem.args) + ridge


def test_a_batch_names_its_form():
    problem, x0, _ = CASES["alternating"]
    batch = jax.eval_shape(jax.vmap(lambda k: ia.solve(problem, (k * x0[0], x0[1]))), np.ones(2))
    runs = jax.eval_shape(lambda key: ia.multistart(problem, lambda _: x0, key, compact=True), KEY)
    assert batch.form == runs.best.form == runs.all.form == "alternating"
    assert type(runs.all.form) is str


@every_form
@pytest.mark.long
def test_resuming_and_stepping_are_exact(problem, x0, method, x64):
    state = ia.init(problem, tuple(block.astype(float) for block in x0), method)
    whole = ia.solve(problem, state, tol=0, max_steps=45)
    part = ia.solve(problem, ia.solve(problem, state, tol=0, max_steps=3), tol=0, max_steps=13)
    part = ia.solve(problem, part, tol=0, max_steps=29)
    assert whole.steps == part.steps == 45 and whole.status == ia.Status.MAX_STEPS
    assert_same(part, whole)
    for _ in range(45):
        state = ia.step(problem, state)
    assert_same(state.x, whole.state.x, atol=1e-8)


def test_resuming_on_other_data_is_a_warm_start():
    other = logistic_mf(Y, reg=3.0)
    result = ia.solve(other, ia.solve(logistic_mf(Y), start()))
    assert result.converged
    assert result.objective == close_to(ia.solve(other, start()).objective, 1e-4)


def test_a_warm_start_with_y_and_the_multiplier():
    problem = logistic_mf(Y)
    first = ia.solve(problem, start(), tol=1e-2)
    second = ia.solve(problem, first.x, y0=first.y, multiplier0=first.multiplier)
    assert second.converged and second.objective <= first.objective
    seeded = ia.init(problem, second.x, y0=second.y, multiplier0=second.multiplier)
    assert_same(ia.step(problem, seeded).x, second.x, atol=0.01)


@both
@pytest.mark.parametrize("steps", [0, 1, 7, 21])
def test_the_objective_belongs_to_the_returned_point(method, steps):
    result = ia.solve(logistic_mf(Y, 2.0, 0.5), start(), method=method, tol=0, max_steps=steps)
    assert result.steps == steps and not result.converged
    assert result.objective == pytest.approx(logistic(*result.x, Y, 2.0, 0.5)[0], rel=1e-5)


@every_form
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_non_finite_start_stops_at_once(problem, x0, method, poison):
    result = ia.solve(problem, (x0[0] * poison, *x0[1:]), method=method)
    assert result.status == ia.Status.NOT_FINITE_START and result.steps == 0
    assert "x0" in result.message and "not finite" in repr(result)


@every_form
def test_zero_and_optimal_starts_stay_finite(problem, x0, method):
    best = ia.solve(problem, x0)
    for x in (tuple(0 * block for block in x0), best.x):
        result = ia.solve(problem, x, method=method)
        assert result.converged
        chex.assert_tree_all_finite((result.x, result.y, result.multiplier, result.residuals))


@both
@pytest.mark.parametrize(
    "problem",
    [
        ia.Problem(
            lambda x, _: x[0], lambda y, _: -jnp.sum(y**2), lambda x, _: -jnp.sum(x[0] ** 4)
        ),
        ia.Problem(lambda x, _: x[0][0] - x[0][1], half_squares, lambda x, _: -x[0][0]),
    ],
)
def test_an_unbounded_problem_never_says_converged(problem, method):
    result = ia.solve(problem, (jnp.array([1.0, 2.0]),), method=method, max_steps=2000)
    assert not result.converged
    chex.assert_tree_all_finite((result.x, result.y, result.multiplier, result.objective))


def test_small_steps_are_not_taken_for_convergence():
    result = ia.solve(logistic_mf(Y), start(), method=ia.IADMMn(1e9), max_steps=200)
    assert not result.converged and max(result.residuals) > 1e-2


@pytest.mark.parametrize("form", ["alternating", "joint"])
def test_a_tolerance_below_rounding_stalls(form):
    result = ia.solve(*CASES[form][:2], tol=1e-13)
    assert result.status == ia.Status.STALLED and result.steps < 3000


def test_a_nan_at_a_trial_point_only_shortens_the_step():
    result = ia.solve(ia.Problem(lambda x, _: jnp.log(x[0]) + 5, half_squares), (10.0,))
    assert result.converged and result.x[0] == pytest.approx(np.exp(-5), rel=1e-3)


def test_the_logistic_loss_at_zero_and_far_out():
    problem = logistic_mf(np.array([[1, 1, 1, 0, 0, 0]]), c=3.0)
    W = jnp.array([[0.0, 1000, -1000] * 2])
    gradient = jax.grad(problem.G)
    slope, curvature = jax.jvp(lambda W: gradient(W, problem.args), (W,), (jnp.ones_like(W),))
    assert problem.G(W, problem.args) == pytest.approx(4 * np.log(2) + 4000)
    np.testing.assert_allclose(slope[0], [-1.5, 0, -3, 0.5, 1, 0])
    np.testing.assert_allclose(curvature[0], [0.75, 0, 0, 0.25, 0, 0])


def test_history_and_progress(capsys):
    problem, seen = logistic_mf(Y), []
    result = ia.solve(
        problem, start(), max_steps=500, history=True, progress=lambda *v: seen.append(v)
    )
    steps, values = int(result.steps), np.asarray(result.history.objective)
    assert np.isfinite(values[: steps + 1]).all() and np.isnan(values[steps + 1 :]).all()
    assert result.objective in values and steps == ia.solve(problem, start()).steps
    assert [count for count, _, _ in seen] == list(range(steps + 1))
    assert not capsys.readouterr().err
    ia.solve(problem, start(), max_steps=500, history=True, progress=True)
    assert "objective" in capsys.readouterr().err


VECTOR = ia.Problem(lambda x, _: x[0], half_squares)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"B": np.eye(2, 4)}, {}, r"B has 2 rows, but h\(x\) has shape \(3,\)"),
        ({"B": np.ones((3, 4))}, {}, "B must have full row rank"),
        ({"B": np.eye(3, 2)}, {}, "B must have full row rank"),
        ({"B": 0.0}, {}, "B must have full row rank"),
        ({"B": lambda y: y - y.mean()}, {}, "B must have full row rank"),
        ({"B": lambda y: y[1:]}, {}, "pass y0"),
        ({"f": (None, None)}, {}, "f has 2 entries, but x0 has 1 blocks"),
        ({"f": (ia.prox.l1(np.ones(4)),)}, {}, r"f\[0\]"),
        ({"G": lambda y, _: y**2}, {}, "G must return a scalar"),
        ({"F": lambda x, _: x[0]}, {}, "F must return a scalar"),
        ({"h": lambda x, _: x[0] @ np.ones((2, 2))}, {}, "h failed"),
        ({"args": "text"}, {}, "args must be"),
        ({}, {"x0": ()}, "x0"),
        ({}, {"x0": (np.ones(3, complex),)}, "G must return a real number"),
        ({}, {"y0": np.ones(4)}, "y0 has shape"),
        ({}, {"tol": -1}, "tol must be"),
        ({}, {"max_steps": 2.5}, "max_steps must be"),
        ({}, {"method": "fast"}, "method must be"),
    ],
)
def test_bad_problems_name_the_argument(changes, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ia.solve(dataclasses.replace(VECTOR, **changes), **{"x0": (np.ones(3),), **arguments})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ia.IADMMn(tau1=0), "tau1"),
        (lambda: ia.IADMMn(tau1=1.1), "tau1"),
        (lambda: ia.IADMMn(tau1=0.5, tau2=1), "tau2"),
        (lambda: ia.IADMMn(beta=-1), "beta"),
        (lambda: ia.IADMMn(rule="fourth"), "rule"),
        (lambda: logistic_mf(Y * 2), r"Y must be 0 or 1 .* got 2 at index \(0, 0\)"),
        (lambda: logistic_mf(Y, reg=-1), "reg"),
        (lambda: logistic_mf(Y, c=0), "c must"),
        (lambda: logistic_mf(Y, mask=Y.T), "mask has shape"),
        (lambda: ia.solve(logistic_mf(Y), (np.ones((SHAPE[0], RANK)),) * 2), "Y is 12 by 15"),
    ],
)
def test_bad_settings_name_the_argument(build, message):
    with pytest.raises(ValueError, match=message):
        build()
