"""The derivatives given to `softplus` and `xlogy`, against JAX's own and against the formula."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend import core
from jax.scipy.special import xlogy
from scipy.special import expit

import iadmmn_jax as ia
from iadmmn_jax._model._model import Model
from iadmmn_jax._model.binding._bind import trace_problem
from iadmmn_jax._tracing.rewrites._softplus import with_sigmoid_slopes
from iadmmn_jax._tracing.rewrites._xlogy import with_finite_slopes

W = np.random.default_rng(0).normal(scale=3, size=50).astype(np.float32)


def rewritten(function, like=W):
    closed = jax.make_jaxpr(function)(like)
    jaxpr = with_finite_slopes(with_sigmoid_slopes(closed.jaxpr))
    run = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, closed.consts))
    return (lambda w: run(w)[0]), jaxpr is not closed.jaxpr


def derivatives(function, w):
    slope = jax.grad(lambda w: jnp.sum(function(w)))
    return function(w), *jax.jvp(slope, (w,), (np.ones_like(w),))


@pytest.mark.parametrize(
    "function",
    [
        jax.nn.softplus,
        jax.nn.log_sigmoid,
        lambda w: jnp.logaddexp(0, 2 * w),
        lambda w: jax.nn.softplus(w[0]) * w,
        jax.vmap(jax.nn.softplus),
        lambda w: optax.sigmoid_binary_cross_entropy(w, W > 1),
    ],
)
def test_values_and_derivatives_stay(function):
    ours, changed = rewritten(function)
    assert changed
    assert np.allclose(derivatives(ours, W), derivatives(function, W), rtol=1e-5, atol=1e-5)


def test_a_problem_s_own_softplus_is_rewritten():
    model = Model(
        trace_problem(ia.Problem(G=lambda y, _: jnp.sum(jax.nn.softplus(y[0]))), (jnp.asarray(W),))
    )
    assert "name=_logaddexp" in model.traced.G.text
    assert "name=_logaddexp" not in str(jax.make_jaxpr(jax.nn.softplus)(W))


def test_the_slope_is_the_sigmoid_at_any_size():
    w = np.array([-np.inf, -1e30, -80, 0, 15, 1e30, np.inf], np.float32)
    _, slope, curvature = derivatives(rewritten(jax.nn.softplus, w)[0], w)
    assert np.allclose(slope, expit(w), rtol=1e-6, atol=0)
    assert np.allclose(curvature, expit(w) * expit(-w), atol=1e-7)


def test_a_count_of_zero_has_a_slope_at_zero():
    counts, means = np.array([[0, 0, 3], [0, 2, 2]], np.float32)
    ours, changed = rewritten(lambda y: y - xlogy(counts, y), means)
    _, slope, curvature = derivatives(ours, means)
    assert changed and np.allclose(slope, [1, 1, -0.5]) and np.allclose(curvature, [0, 0, 0.75])


def test_a_namesake_with_another_rule_is_left_alone():
    logaddexp = jax.custom_jvp(jax.lax.add)
    logaddexp.__name__ = "logaddexp"
    logaddexp.defjvps(lambda da, *_: 2 * da, None)
    same_values = jax.custom_jvp(jnp.logaddexp)
    same_values.defjvps(lambda da, *_: 2 * da, None)
    assert not rewritten(lambda w: logaddexp(w, 0.0) + same_values(w, 0.0))[1]
    assert not rewritten(lambda w: jnp.logaddexp(w, w[::-1]))[1]
