"""A user's own `Method`, and optax's optimisers, in the engine."""

import dataclasses
import gc
import weakref
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import iadmmn_jax as ia

from ..common import assert_same

RNG = np.random.default_rng(0)
A, DATA, X0 = RNG.normal(size=(12, 4)).astype("f"), RNG.normal(size=12).astype("f"), np.ones(4, "f")


def fit(data=DATA, **terms):
    return ia.Problem(lambda x, data: A @ x - data, lambda y, _: y @ y / 2, args=data, **terms)


class State(NamedTuple):
    x: Any
    key: Any = None
    count: Any = 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class ProximalGradient(ia.Method):
    rate: float = 0.03

    def init(self, problem, x):
        return State(x, jax.random.key(0))

    def step(self, problem, state):
        smooth = dataclasses.replace(problem, f=None)
        x = state.x - self.rate * jax.grad(ia.objective, 1)(smooth, state.x)
        x = problem.f[0].prox(x, self.rate) if problem.f else x
        return State(x, jax.random.split(state.key)[0], state.count + 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Given(ia.Method):
    first: Any = dataclasses.field(metadata={"static": True})
    next: Any = dataclasses.field(metadata={"static": True})

    def init(self, problem, x):
        return self.first(x)

    def step(self, problem, state):
        return self.next(state)


METHODS = {"own": ProximalGradient(), "lbfgs": optax.lbfgs()}
both = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def test_an_optimiser_takes_the_steps_of_a_loop_by_hand():
    optimiser, x = optax.adam(0.05), jnp.array(X0)
    memory = optimiser.init(x)
    for _ in range(13):
        updates, memory = optimiser.update(A.T @ (A @ x - DATA), memory)
        x += updates
    solution = ia.solve(fit(), X0, method=optimiser, max_steps=13)
    np.testing.assert_allclose(solution.x, x, rtol=1e-4)
    assert (solution.status, solution.form) == (ia.Status.MAX_STEPS, "custom")


@both
def test_history_resuming_and_stepping_agree(method):
    whole = ia.solve(fit(), X0, method=method, history=True, max_steps=500)
    assert whole.converged
    np.testing.assert_allclose(whole.x, np.linalg.lstsq(A, DATA)[0], atol=1e-3)
    state = ia.step(fit(), ia.init(fit(), X0, method))
    assert whole.history.objective[1] == pytest.approx(float(ia.objective(fit(), state.x)))
    resumed = ia.solve(fit(), ia.solve(fit(), state, max_steps=3))
    unbroken = ia.solve(fit(), X0, method=method)
    assert resumed.converged and resumed.steps == unbroken.steps
    np.testing.assert_allclose(resumed.x, unbroken.x, atol=1e-5)


@both
def test_batches_and_derivatives(method):
    def minimiser(data):
        return ia.solve(fit(data), X0, method=method).x

    jacobians = jax.jit(jax.vmap(jax.jacrev(minimiser)))(np.stack([DATA, -2 * DATA]))
    np.testing.assert_allclose(jacobians, [np.linalg.pinv(A)] * 2, atol=1e-3)


@pytest.mark.long
@both
def test_the_best_of_a_multistart_resumes(method):
    def init(key):
        return jax.random.normal(key, (4,))

    runs = ia.multistart(fit(), init, jax.random.key(0), 4, method=method, max_steps=2)
    assert list(runs.all.steps) == [2] * 4 and ia.solve(fit(), runs.best).converged


def test_a_proximal_method_reaches_the_default_methods_answer_in_float32(x64):
    problem = fit(np.float64(DATA), f=ia.prox.l1(np.full(4, 1.5)))
    ours, theirs = ia.solve(problem, X0, method=ProximalGradient()), ia.solve(problem, X0)
    assert ours.converged and ours.x.dtype == np.float32 and 0 < np.count_nonzero(ours.x) < 4
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-3)


def test_a_method_that_does_not_solve_gets_no_credit():
    assert ia.solve(fit(), X0, method=ProximalGradient(0.0)).status == ia.Status.STALLED
    diverged = ia.solve(fit(), X0, method=ProximalGradient(1.0))
    assert diverged.status == ia.Status.DIVERGED and np.isfinite(diverged.objective)
    assert "shorten" in diverged.message


def test_a_method_built_again_compiles_nothing_and_keeps_no_problem(compilations):
    first = ia.solve(fit(), X0, method=optax.lbfgs())
    ia.solve(fit(), X0, method=ProximalGradient(0.01))
    compilations.clear()
    problem = fit()
    assert_same(ia.solve(problem, X0, method=optax.lbfgs()).x, first.x)
    ia.solve(problem, X0, method=ProximalGradient(0.02))
    assert not compilations
    problem = weakref.ref(problem)
    gc.collect()
    assert problem() is None


def test_a_learning_rate_may_be_traced():
    def first_step(rate):
        return ia.solve(fit(), X0, method=optax.sgd(rate), max_steps=1).x

    expected = X0 - np.outer([0.01, 0.02], A.T @ (A @ X0 - DATA))
    np.testing.assert_allclose(jax.vmap(first_step)(jnp.array([0.01, 0.02])), expected, atol=1e-6)


def test_an_optimiser_takes_a_module_and_complex_numbers():
    network = eqx.nn.MLP(4, "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))

    def F(x, _):
        return jnp.sum((jax.vmap(x[0])(A) - DATA) ** 2) + jnp.abs(x[1]["z"] - 1j) ** 2

    problem, x0, seen = ia.Problem(F=F), (network, {"z": 1 + 0j}), []
    found = ia.solve(
        problem, x0, method=optax.lbfgs(), max_steps=40, callback=lambda x, *_: seen.append(x)
    )
    assert found.objective == pytest.approx(float(F(seen[-1], None)), rel=1e-3)
    assert found.objective < F(x0, None) / 4 and abs(found.x[1]["z"] - 1j) < 0.1


class Unregistered(ProximalGradient):
    pass


@pytest.mark.parametrize(
    ("terms", "method", "message"),
    [
        ({"f": ia.prox.l1(1.0)}, optax.adam(0.1), r"cannot take the term f\[0\]"),
        ({"g": ia.prox.l1(1.0)}, optax.adam(0.1), "cannot take the term g"),
        ({"g": ia.prox.l1(1.0)}, ProximalGradient(), "cannot take the term g"),
        ({"B": np.eye(12, 13)}, optax.adam(0.1), "more columns than rows"),
        ({}, Unregistered(), "Unregistered must be a pytree"),
        ({}, optax.lbfgs, "method must be"),
        ({}, Given(lambda x: x, None), "Given.init must return a state with an attribute x"),
        ({}, Given(State, lambda s: State(s.x[:2])), r"Given.step returns state.x of shape \(2,\)"),
        ({}, Given(State, lambda s: State((s.x,))), "state.x of structure"),
        ({}, Given(State, lambda s: State(s.x, count=s.x)), r"state.count of shape \(4,\)"),
        ({}, Given(State, lambda s: State(s.x, count=0.5)), "state.count .* dtype float32"),
        ({}, Given(State, lambda s: State(s.x, key=1)), "state of structure"),
    ],
)
def test_what_cannot_run_is_refused_by_its_cause(terms, method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ia.solve(fit(**terms), X0, method=method)
