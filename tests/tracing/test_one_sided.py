"""A function with one mode of differentiation gets both, and so does its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iadmmn_jax as ia
from iadmmn_jax._tracing.rewrites._one_sided import TwoSided


@jax.custom_vjp
def plain(x):
    return jnp.sin(x)


@jax.custom_vjp
def opaque(x):
    return on_host(np.sin, x)


def on_host(function, x):
    return jax.pure_callback(function, x, x, vmap_method="expand_dims")


def looped(x):
    return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, jnp.sin(s[1])), (0, x))[1]


plain.defvjp(lambda x: (plain(x), plain(x + np.pi / 2)), lambda slope, back: (slope * back,))
opaque.defvjp(lambda x: (opaque(x), on_host(np.cos, x)), lambda slope, back: (slope * back,))


@pytest.mark.parametrize(("sine", "mode"), [(opaque, "reverse"), (looped, "forward")])
def test_a_second_derivative_in_many_inputs_has_a_transpose(sine, mode):
    x, data, back = np.random.default_rng(0).normal(size=(3, 60)).astype("f4")

    def pulled(function):
        gradient = jax.grad(lambda x, data: jnp.sum(function(x, data)[0] ** 2))
        return jax.jit(lambda: jax.vjp(gradient, x, data)[1](back))()

    ours = pulled(TwoSided(lambda x, data: [jnp.diff(sine(x * data))], mode).call)
    np.testing.assert_allclose(
        ours, pulled(lambda x, data: [jnp.diff(jnp.sin(x * data))]), atol=0.01
    )


def banded(sine, data):
    return ia.Problem(
        F=lambda x, data: jnp.sum((x - data) ** 2),
        h=lambda x, _: jnp.diff(x + 0.3 * sine(x)),
        g=ia.prox.box(-np.inf, 1.0),
        args=data,
    )


@pytest.mark.long
def test_grad_through_a_large_solve_with_a_custom_vjp(x64):
    data = np.random.default_rng(0).normal(size=600)

    def loss(data, sine):
        solution = ia.solve(banded(sine, data), np.zeros(600))
        assert solution.form == "interior"  # so its sparsity was seen
        return jnp.sum(solution.x**3)

    ours, theirs = (jax.grad(loss)(data, sine) for sine in (plain, jnp.sin))
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
