"""Derivatives of a solve, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iadmmn_jax as ia

from ..common import Y, half_squares, start

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
A, B, DATA = RNG.normal(size=(12, 5)), RNG.normal(size=(12, 14)), RNG.normal(size=12)


def assert_derivatives(function, at):
    """One program gives the values and the Jacobians, under jit and vmap."""
    shifts = 1e-5 * np.eye(len(at))
    points = np.concatenate([[at], at + shifts, at - shifts])
    jacobians, values = jax.jit(jax.vmap(jax.jacrev(lambda p: (function(p),) * 2, has_aux=True)))(
        points
    )
    differences = (values[1 : len(at) + 1] - values[len(at) + 1 :]).T / 2e-5
    assert np.abs(differences).max(0).min() > 1e-3
    np.testing.assert_allclose(jacobians[0], differences, rtol=1e-4, atol=1e-6)


def test_args_closures_and_the_parameters_of_active_terms():
    def outputs(p):
        problem = ia.Problem(
            h=lambda x, args: jnp.tanh(A @ x[0]) + p[0] * A[:, :2] @ x[1] - args,
            G=half_squares,
            f=(ia.prox.l1(p[2]), ia.prox.box(-p[3], p[3])),
            args=p[1] * DATA,
        )
        # The differences divide the solve's error by 2e-5, and x[0] lies in a flat valley.
        s = ia.solve(problem, (np.zeros(5), np.zeros(2)), tol=1e-13)
        active = jnp.any(s.x[0] == 0) & jnp.any(jnp.abs(s.x[1]) == p[3]) & jnp.any(s.x[0] != 0)
        return jnp.concatenate([*s.x, s.y, s.multiplier, s.objective[None]]) * active

    assert_derivatives(outputs, np.array([0.8, 1.1, 0.3, 0.05]))


@pytest.mark.long
def test_a_wide_B_and_the_published_method():
    def outputs(p):
        problem = ia.Problem(
            lambda x, _: A @ x[0] - p[0] * DATA, half_squares, B=B + p[1] * np.eye(12, 14)
        )
        s = ia.solve(problem, (np.zeros(5),), method=ia.IADMMn(), tol=1e-11, max_steps=10**5)
        return jnp.concatenate([s.x[0], s.y, s.multiplier])

    assert_derivatives(outputs, np.array([1.0, 5.0]))


def factorize(p, **limits):
    return ia.solve(ia.problems.logistic_mf(Y, p[0], p[1]), start(dtype=float), **limits)


@pytest.mark.long
def test_what_all_minima_of_a_factorization_share_has_a_derivative():
    def outputs(p):
        s = factorize(p, tol=1e-11)
        return jnp.stack([jnp.sum(jnp.sin(s.x[0] @ s.x[1])), s.objective])

    assert_derivatives(outputs, np.array([2.0, 1.0]))


def test_no_number_is_given_where_there_is_no_derivative():
    @jax.jit
    @jax.grad
    def derivative(p, weights, steps):
        U, V = factorize(p, max_steps=steps).x
        return weights[0] * jnp.sum(U @ V) + weights[1] * U[0, 0]

    p = np.array([2.0, 1.0])
    assert np.isfinite(derivative(p, (1.0, 0.0), 5000)).all()
    assert np.isnan(derivative(p, (0.0, 1.0), 5000)).all(), "U alone depends on the rotation"
    assert np.isnan(derivative(p, (1.0, 0.0), 5)).all(), "not converged"


@pytest.mark.long
def test_forward_mode_and_multistart():
    def best(target):
        problem = ia.Problem(lambda x, a: x[0] ** 2 - a, half_squares, args=target)
        runs = ia.multistart(problem, lambda k: (jax.random.normal(k),), jax.random.key(0), 3)
        return jnp.abs(runs.best.x[0])

    assert jax.jvp(best, (4.0,), (1.0,))[1] == pytest.approx(0.25, rel=1e-6)


def test_memory_does_not_grow_with_the_steps():
    def largest(steps):
        gradient = jax.grad(lambda p: jnp.sum(factorize(p, max_steps=steps).y))
        return str(jax.make_jaxpr(gradient)(np.array([2.0, 1.0])))

    assert largest(77777).replace("77777", "11") == largest(77778).replace("77778", "11")
    assert "[77777" not in largest(77777)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_ill_conditioned_derivative_is_right_or_nan(dtype):
    t, numbers = np.linspace(0, 1, 40), 0
    data, direction = (np.cos(k * t**2).astype(dtype) for k in (2, 50))

    @jax.jit
    def tangent(design):
        def fit(data):
            problem = ia.Problem(lambda x, data: design @ x[0] - data, half_squares, args=data)
            return ia.solve(problem, (np.zeros(12, dtype),)).x[0]

        return jax.jvp(fit, (data,), (direction,))[1]

    for degree in range(2, 13):  # the other columns are well conditioned
        design = np.c_[
            np.vander(t, degree), np.sin(np.outer(np.arange(40), 1 + np.arange(12 - degree) / 7))
        ]
        found, true = tangent(design.astype(dtype)), np.linalg.pinv(design) @ direction
        numbers += not np.isnan(found).any()
        assert np.isnan(found).all() or np.linalg.norm(found - true) < 0.05 * np.linalg.norm(true)
    assert numbers >= (2 if dtype == np.float32 else 6)


def test_a_failed_member_that_is_masked_out_leaves_the_gradient_alone():
    def roots(weight):
        def solve(data, steps):
            problem = ia.Problem(lambda x, _: x[0] ** 2 - weight * data, half_squares)
            return ia.solve(problem, (1.0,), max_steps=steps).x[0]

        return jax.vmap(solve)(jnp.array([16.0, jnp.nan, 100.0]), jnp.array([50, 50, 1]))

    gradient = jax.jit(jax.grad(lambda weight, kept: jnp.sum(jnp.where(kept, roots(weight), 0))))
    assert gradient(1.0, np.array([True, False, False])) == pytest.approx(2)
    assert np.isnan(gradient(1.0, np.array([True, False, True])))
