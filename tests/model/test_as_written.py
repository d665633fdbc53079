"""Problems as people write them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import iadmmn_jax as ia

pytestmark = pytest.mark.usefixtures("x64")
T = np.linspace(0, 2, 20)


def squares(y, _):
    return jnp.sum(jnp.abs(y) ** 2)


def test_F_alone_on_a_dict():
    valley = ia.Problem(F=lambda x, _: 100 * (x["b"] - x["a"] ** 2) ** 2 + (1 - x["a"]) ** 2)
    solution = ia.solve(valley, {"a": -1.2, "b": 1.0})
    assert solution.converged and solution.x == pytest.approx({"a": 1, "b": 1})


def test_a_module_keeps_its_other_leaves():
    class Curve(eqx.Module):
        rate: jax.Array
        shape: object
        power: int

    problem = ia.Problem(h=lambda m, _: m.shape(m.rate * T**m.power) - np.exp(-(T**2)), G=squares)
    fitted = ia.solve(problem, Curve(jnp.array(-0.2), jnp.exp, 2)).x
    assert fitted.rate == pytest.approx(-1) and fitted.shape is jnp.exp and fitted.power == 2


def test_complex_unknowns_give_the_least_squares_solution():
    rng = np.random.default_rng(0)
    A, b = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((12, 3), (12,)))
    solution = ia.solve(ia.Problem(h=lambda x, _: A @ x - b, G=squares), np.zeros(3, complex))
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(A, b)[0], rtol=1e-6)


@pytest.mark.heavy
@pytest.mark.long
def test_large_sparse_B_and_data():
    n = 30_000  # dense, B would take 7 GB
    B = sparse.diags([-1.0, 4.0, -1.0], [-1, 0, 1], (n, n), "csr")
    A = sparse.csr_array(np.random.default_rng(0).random((n, 3)) < 0.01, dtype=float)
    target = spsolve(B, -(A @ [1.0, 2.0, 3.0]))
    problem = ia.Problem(
        h=lambda x, a: a[0] @ x, G=lambda y, a: jnp.sum((y - a[1]) ** 2), B=B, args=(A, target, B)
    )
    solution = ia.solve(problem, np.zeros(3))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [1, 2, 3], rtol=1e-6)


@jax.custom_vjp
def reverse_only(v):
    return jnp.exp(v)


reverse_only.defvjp(lambda v: (jnp.exp(v), jnp.exp(v)), lambda value, back: (value * back,))


def forward_only(v):
    return jax.lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * jnp.exp(v / 2)), (0, 1 + 0 * v)
    )[1]


@pytest.mark.parametrize("exp", [reverse_only, forward_only])
def test_an_h_with_one_mode_of_derivative(exp):
    problem = ia.Problem(h=lambda x, _: x[0] * exp(-x[1] * T) - 2 * np.exp(-3 * T), G=squares)
    solution = ia.solve(problem, np.ones(2))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [2, 3], rtol=1e-6)
