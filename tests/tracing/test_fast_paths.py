"""Each path that can fall back is taken, on whichever JAX is installed."""

import gc
import logging
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iadmmn_jax as ia
from iadmmn_jax._model.binding._bind import trace_problem
from iadmmn_jax._tracing import _compile, _fingerprint
from iadmmn_jax._tracing.analyses import _interpreter

from ..common import Y, half_squares, start

X = (jnp.ones(3),)


def program(function):
    return trace_problem(ia.Problem(lambda x, _: function(x[0]), half_squares), X).h.body


def with_a_rule(data):
    function = jax.custom_jvp(lambda x: x * data)
    function.defjvp(lambda x, dx: (function(*x), dx[0] * data))
    return function


NESTED = {
    "jit": lambda data: jax.jit(lambda x: x * data),
    "jit in jit": lambda data: jax.jit(lambda x: jax.jit(lambda v: v * data)(x) + 1),
    "custom_jvp": with_a_rule,
    "key": lambda data: jax.jit(
        lambda x, key=jax.random.key(int(data[0])): x * jax.random.normal(key, (3,))  # noqa: B008
    ),
}


@pytest.mark.parametrize("make", NESTED.values(), ids=NESTED)
def test_nested_constants_are_part_of_the_key(make):
    one, same, other = (program(make(jnp.full(3, value))) for value in (1.0, 1.0, 2.0))
    assert one is same and one is not other


@pytest.mark.parametrize(
    "make",
    [
        lambda data: lambda x: x * data,
        lambda data: lambda x: jax.nn.softplus(x) * jax.nn.relu(x - data),
        lambda data: lambda x: jax.lax.scan(lambda c, v: (c * data[0] + v, c), 0.0, x)[1],
        lambda data: lambda x: jax.lax.cond(x[0] > 0, lambda: x * data, lambda: x),
        lambda data: jax.checkpoint(lambda x: jnp.sin(x * data)),
        lambda data: lambda x: jnp.linalg.solve(jnp.diag(data + x), x),
    ],
)
def test_closed_over_arrays_are_not_part_of_the_key(make):
    first = program(make(jnp.ones(3)))
    assert program(make(jnp.arange(3.0))) is first


def test_a_rule_that_refuses_a_high_derivative_only_stops_sharing(caplog):
    @jax.custom_jvp
    def slope(x):
        return 2 * x

    @slope.defjvp
    def refuse(x, dx):
        raise NotImplementedError("no second derivative")

    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda x, dx: (square(*x), slope(*x) * dx[0]))
    with caplog.at_level(logging.INFO, "iadmmn_jax"):
        assert program(square) is not program(square)
    assert "no second derivative" in caplog.text


def test_only_a_proximal_map_without_a_derivative_loses_the_active_set(caplog):
    def on_the_host(v, step):
        return jax.pure_callback(lambda v: np.maximum(v, 0), v, v, vmap_method="expand_dims")

    def solve(term):
        problem = ia.Problem(lambda x, _: x[0] - jnp.array([-1, 2, 3]), half_squares, f=(term,))
        with caplog.at_level(logging.INFO, "iadmmn_jax"):
            np.testing.assert_allclose(ia.solve(problem, X).x[0], [0, 2, 3], atol=1e-3)
        return "no active set" in caplog.text

    assert not solve(ia.prox.nonnegative())
    assert solve(ia.prox.Term(lambda v: 0.0, on_the_host, convex=True, separable=True))


@pytest.mark.parametrize("x0", [X, X[0]], ids=["tuple", "bare"])
def test_closed_over_data_goes_with_its_problem(x0):
    def solve(data):
        problem = ia.Problem(lambda x, _: jnp.ravel(jnp.asarray(x)) - data, half_squares)
        return ia.solve(problem, x0).x

    data = jnp.arange(3.0)
    alive = weakref.ref(data)
    np.testing.assert_allclose(np.ravel(solve(data)), np.arange(3.0), atol=1e-4)
    del data
    gc.collect()
    assert alive() is None
    with jax.checking_leaks():
        jax.eval_shape(solve, jnp.ones(3))


def test_an_unknown_compiler_option_drops_no_other():
    known = {"xla_cpu_multi_thread_eigen": False}
    assert _compile._known({"xla_cpu_no_such_option": True, **known, "xla_nor_this": 1}) == known


def test_this_xla_takes_the_compiler_options():
    wanted = _compile._CPU_OPTIONS | _compile._ONE_THREAD
    assert wanted.items() <= _compile.compiler_options(True, True).items()


def test_only_an_outermost_call_counts_as_one():
    seen = {}

    def look(name):
        return lambda v: (seen.update({name: (_compile.inside_trace(), _compile.is_staging())}), v)

    look("plain")(0)
    jax.jit(look("jit"))(0)
    jax.vmap(look("vmap"))(jnp.ones(2))
    assert seen == {"plain": (False, False), "jit": (True, True), "vmap": (True, False)}


def test_explain_names_a_slower_path_each_time_and_none_for_a_plain_problem():
    rule = with_a_rule(jnp.ones(3))
    rule.defjvp(lambda x, dx: jnp.cos(x[0], dx))  # it raises
    problem = ia.Problem(lambda x, _: x[0] + rule(jnp.ones(3)), half_squares)
    for _ in range(2):
        assert "slower paths:\n  this function shares no compiled" in ia.explain(problem, X)
    assert "slower" not in ia.explain(ia.problems.logistic_mf(Y), start())


def test_a_parameter_that_is_not_known_takes_the_general_path(monkeypatch):
    def problem():
        return ia.Problem(lambda x, _: (x[0] @ x[1]).T - Y.T, half_squares)

    fast = ia.solve(problem(), start(), max_steps=0)
    monkeypatch.setitem(_interpreter._PARAMETERS, "transpose", ())
    jax.clear_caches()
    assert "`transpose` has the unknown parameter permutation" in ia.explain(problem(), start())
    slow = ia.solve(problem(), start(), max_steps=0)
    jax.clear_caches()
    assert (fast.form, slow.form) == ("alternating", "joint")
    assert slow.objective == pytest.approx(float(fast.objective))


def test_a_jax_that_hides_its_rules_only_stops_sharing():
    equation = jax.make_jaxpr(jax.nn.relu)(1.0).eqns[0]
    hidden = equation.replace(params=equation.params | {"jvp_jaxpr_fun": object()})
    assert _fingerprint.same_call(equation, equation) and not _fingerprint.same_call(hidden, hidden)


def test_a_jax_without_the_switch_for_varying_types_still_solves_in_a_shard_map(monkeypatch):
    def root(a):
        with pytest.raises(ValueError, match="put that array in args"):
            ia.solve(ia.Problem(lambda x, _: x**3 - a, half_squares), jnp.ones(1))
        problem = ia.Problem(lambda x, a: x**3 - a, half_squares, args=a)
        assert "goes on checking" in ia.explain(problem, jnp.ones(1))
        return ia.solve(problem, jnp.ones(1)).x

    monkeypatch.setitem(sys.modules, "jax._src.config", types.ModuleType("config"))
    mesh, spec = jax.sharding.Mesh(jax.devices()[:2], "d"), jax.P("d")
    found = jax.shard_map(root, mesh=mesh, in_specs=spec, out_specs=spec)(jnp.array([8.0, 27.0]))
    np.testing.assert_allclose(found, [2, 3], rtol=1e-4)
