"""The factors that are found in h, and their tables of derivatives, against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from iadmmn_jax._model.low_rank._factors import find_factors
from iadmmn_jax._tracing.analyses._link import split_off_link
from iadmmn_jax._tracing.analyses._values import UnprovenError

from ..common import assert_same

rng = np.random.default_rng(0)
A, B, MASK = rng.normal(size=(9, 7)), rng.normal(size=(8, 6)), rng.random((7, 6)) < 0.7
i, j, k = (jnp.asarray(rng.integers(length, size=40)) for length in (7, 6, 5))
SHAPES = {"U": (7, 3), "V": (6, 3), "W": (5, 3), "R": (5, 3, 3), "a": (7,), "b": (6,), "c": ()}


def ones(Z):
    return jnp.ones((len(Z), 1))


# The leaves of each factor, and h.
MODELS = {
    "biases": ("Ua Vb", lambda U, V, a, b: U @ V.T + a[:, None] + b),
    "intercept": ("c Ua Vb", lambda U, V, a, b, c: c + b + a[:, None] + jnp.einsum("ir,jr", U, V)),
    "last columns": ("U V", lambda U, V: U[:, :-1] @ V[:, :-1].T + U[:, -1:] + V[:, -1]),
    "ones": ("Ua Vb", lambda U, V, a, b: jnp.c_[U, a, ones(U)] @ jnp.c_[V, ones(V), b].T),
    "fixed ones": ("U V", lambda U, V: U.at[:, -1].set(1) @ V.T.at[0].set(1)),
    "padded": (
        "U Vb",
        lambda U, V, b: jnp.pad(U, ((0, 0), (0, 1)), constant_values=1) @ jnp.c_[V, b].T,
    ),
    "broadcast": ("U V", lambda U, V: jnp.sum(U[:, None] * V[None], -1) - 1.0 * MASK),
    "symmetric": ("Ua", lambda U, a: U @ U.T + a[:, None] + a),
    "features": ("Ua V", lambda U, V, a: (A @ U) @ (B @ V).T + (A @ a)[:, None]),
    "shared": ("U V W", lambda U, V, W: {"one": U @ V.T, "other": 2 * W @ U.T}),
    "CP": ("U V W", lambda U, V, W: jnp.einsum("ir,jr,kr->ijk", U, V, W)),
    "RESCAL": ("R U", lambda R, U: jnp.einsum("ir,krs,js->kij", U, R, U)),
    "listed": ("Ua Vb", lambda U, V, a, b: jnp.sum(U[i] * V[j], 1) + a[i] + b[j]),
    "listed columns": ("U V", lambda U, V: (U[i, :-1] * V[j, :-1]).sum(1) + U[i, -1] + V[j, -1]),
    "listed einsum": ("U V", lambda U, V: jnp.einsum("kr,rk->k", jnp.take(U, i, 0), V.T[:, j])),
    "listed by vmap": ("Ua V", lambda U, V, a: jax.vmap(lambda i, j: U[i] @ V[j] + a[i])(i, j)),
    "listed pairs": ("U", lambda U: jnp.sum(U[i] * U[j], 1)),
    "listed tensor": ("U V W", lambda U, V, W: jnp.sum(U[i] * V[j] * W[k], 1)),
}


def factors_of(h, names):
    x = {name: jnp.asarray(rng.normal(size=SHAPES[name])) for name in sorted(names)}
    return x, find_factors(lambda x: h(**x), x, list(x))


@pytest.mark.parametrize(("groups", "h"), MODELS.values(), ids=MODELS)
@pytest.mark.long
def test_the_tables_give_h_and_its_derivatives(groups, h, x64):
    x, factors = factors_of(h, groups.replace(" ", ""))
    assert ["".join(list(x)[k] for k in factor.axes) for factor in factors] == groups.split()
    weights = jax.tree.map(lambda leaf: rng.random(leaf.shape), h(**x))
    for factor in factors:
        block, within = factor.take(x), factor.within(lambda x: h(**x), x)
        move, jacobian = rng.normal(size=block.shape), factor.jacobian(x)
        assert_same(factor.put(x, block), x)
        assert_same(factor.affine(lambda x: h(**x), x)(move), within(move), atol=1e-12)
        push, pull = jax.linearize(within, block)[1], jax.vjp(within, block)[1]
        assert_same(jacobian.pull(weights), pull(weights)[0], atol=1e-12)

        def product(move, push=push, pull=pull):
            return pull(jax.tree.map(jnp.multiply, weights, push(move)))[0]

        if factor.overlap == 1:
            diagonal = np.diag(jax.jacfwd(product)(move).reshape(move.size, -1))
            assert_same(jacobian.squares(weights).ravel(), diagonal, atol=1e-11)


@pytest.mark.parametrize(
    ("h", "reason"),
    [
        (lambda U, V: jnp.tanh(U) @ V.T, "U is not a factor of h: it passes through `tanh`"),
        (lambda U, V: (U * U) @ V.T, "multiplied with others of their own row"),
        (lambda U, V: (1 / U) @ V.T, "denominator"),
        (lambda U, V: V @ V.T, "U is not a factor of h: h does not depend on it"),
    ],
)
def test_what_is_no_factor_is_named_with_the_reason(h, reason):
    with pytest.raises(UnprovenError, match=reason):
        factors_of(h, "UV")


@pytest.mark.parametrize(
    "link",
    [
        lambda z: jnp.where(MASK, jnp.exp(z) - z, 0),
        lambda z: z[i, j] - 1,
        lambda z: {"flat": (MASK * z).ravel(), "constant": jnp.ones(2)},
    ],
)
def test_a_link_is_split_off_where_the_products_end(link):
    x = jnp.asarray(A[:7, :3]), jnp.asarray(B[:6, :3])
    predictor, found = split_off_link(lambda x: link(x[0] @ x[1].T + 1), x)
    assert_same(predictor(x), x[0] @ x[1].T, atol=1e-6)
    assert_same(found(predictor(x)), link(x[0] @ x[1].T + 1), rtol=1e-6)
    assert split_off_link(lambda x: x[0] @ x[1].T, x) is None
