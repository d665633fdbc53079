"""A solve among JAX's meshes, callbacks and dtypes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iadmmn_jax as ia
from iadmmn_jax._engine import _progress

from ..common import Y, close_to, half_squares, start


def root(squares, weight=1.0, **settings):
    problem = ia.Problem(lambda x, w: w * x[0] ** 2 - squares, half_squares, args=weight)
    return ia.solve(problem, (jnp.ones(1),), **settings).x[0]


@pytest.mark.long
def test_under_set_mesh():
    fit = jax.jit(lambda Y, x0: ia.solve(ia.problems.logistic_mf(Y, reg=1.0), x0))
    (U, V), rows = start(), jax.P("rows")
    alone = fit(Y, (U, V)).objective
    with jax.set_mesh(jax.make_mesh((4,), ("rows",))):
        result = fit(jax.device_put(Y, rows), (jax.device_put(U, rows), V))
        assert result.converged and float(result.objective) == close_to(alone, 1e-4)
        assert np.allclose(root(4.0), 2)


def on_devices(function):
    mesh = jax.make_mesh((4,), ("d",), (jax.sharding.AxisType.Auto,))
    return jax.shard_map(function, mesh=mesh, in_specs=(jax.P("d"), jax.P()), out_specs=jax.P("d"))


def test_inside_shard_map_with_derivatives():
    roots = np.arange(1.0, 5)
    np.testing.assert_allclose(on_devices(root)(roots**2, 1.0), roots, rtol=1e-4)
    slopes = jax.jit(jax.grad(lambda *p: on_devices(root)(*p).sum(), (0, 1)))(roots**2, 1.0)
    np.testing.assert_allclose(slopes[0], 0.5 / roots, rtol=1e-3)
    assert slopes[1] == pytest.approx(-roots.sum() / 2, rel=1e-3)


def test_a_collective_inside_a_function_is_refused():
    def fit(data, _):
        G = lambda y, _: jax.lax.psum(jnp.sum((y - data) ** 2), "d")  # noqa: E731
        return ia.solve(ia.Problem(lambda x, _: x[0], G), (jnp.ones(1),)).x[0]

    with pytest.raises(ValueError, match="G uses the axis 'd'"):
        on_devices(fit)(np.arange(4.0), 0.0)


@pytest.mark.parametrize("method", [ia.Adaptive(), ia.IADMMn()])
def test_debug_print_in_every_function(method, capsys):
    def talking(name, function):
        return lambda value, _: (jax.debug.print(name + " {}", value), function(value))[1]

    h, G = talking("h", lambda x: x[0] @ x[1]), talking("G", lambda y: jnp.sum((y - 2) ** 2))
    problem = ia.Problem(h, G, talking("F", lambda x: 0 * jnp.sum(x[0] ** 2)))
    result = ia.solve(problem, (np.ones((2, 1)), np.ones((1, 2))), method=method)
    assert result.converged and np.allclose(result.y, 2, atol=1e-3)
    assert {"h", "G", "F"} <= {line[:1] for line in capsys.readouterr().out.splitlines()}


def test_listeners_are_freed_after_vmap_and_kept_under_jit():
    seen, before = [], len(_progress._listeners)
    fit = jax.vmap(lambda squares: root(squares, progress=lambda *values: seen.append(values)))
    fit(jnp.array([4.0, 9.0]))
    assert seen and len(_progress._listeners) == before
    seen.clear()
    jax.block_until_ready(jax.jit(fit)(jnp.array([4.0, 9.0])))
    jax.effects_barrier()
    assert seen


@pytest.mark.parametrize(
    ("h", "B"),
    [
        (lambda x, _: 1j * x[0], None),
        (lambda x, _: x[0], 1j * np.eye(2)),
        (lambda x, _: x[0], [[1j, 0], [0, 1]]),
        (lambda x, _: x[0], lambda y: 1j * y),
    ],
)
def test_a_complex_y_is_not_cast_for_a_G_that_expects_a_real_one(h, B):
    with pytest.raises(TypeError, match="G must return a real number"):
        ia.solve(ia.Problem(h, half_squares, B=B), (np.ones(2),))
