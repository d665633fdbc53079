"""Jacobian patterns against the dense Jacobian, and the sparse factors against NumPy's."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from jax.scipy.signal import convolve2d
from scipy import sparse

from iadmmn_jax._sparse._band_lu import band_solver
from iadmmn_jax._sparse._cholesky import cholesky_solver
from iadmmn_jax._sparse._inertia import negative_eigenvalues
from iadmmn_jax._sparse._layout import Layout, best_ordering, symmetric
from iadmmn_jax._sparse._lu import Factor
from iadmmn_jax._sparse._matrix import Matrix
from iadmmn_jax._tracing.analyses._sparsity import jacobian_pattern

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
X, INDEX = RNG.uniform(1, 2, 24), RNG.integers(-24, 24, 9)
BANDED = BCOO.fromdense(np.eye(20, 24) + np.eye(20, 24, 3))


def grid(x):
    return x.reshape(6, 4)


FUNCTIONS = {
    "slices": lambda x, _: (
        jnp.diff(jnp.pad(grid(x), 1, constant_values=1)[::-1].T, 2) + jnp.roll(x, 5)[:6]
    ),
    "stack": lambda x, _: jnp.stack([jnp.tile(x[:3], 2), *jnp.split(jnp.sin(x), 4)], 1),
    "strides": lambda x, _: lax.pad(
        lax.reshape(grid(x), (4, 6), (1, 0))[:, 1::2], 1.0, [(-1, 2, 1), (1, -2, 2)]
    ),
    "gather": lambda x, i: x[i] * grid(x)[i % 6, 2],
    "scatter": lambda x, i: jax.ops.segment_sum(x[:9] ** 2, i % 5, 5).at[2].add(x[20]),
    "products": lambda x, _: jnp.einsum("ab,ac->cab", grid(x)[:, :2] @ np.ones((2, 3)), grid(x)),
    "sums": lambda x, _: jnp.cumsum(jnp.sum(x.reshape(2, 3, 4), 1) ** 2, 1)[:, -1],
    "convolution": lambda x, _: convolve2d(grid(x), np.ones((3, 2)), "same"),
    "sparse": lambda x, _: BANDED @ x,
    "solve": lambda x, _: jax.vmap(lambda v: jnp.linalg.solve(jnp.outer(v, v) + jnp.eye(4), v))(
        grid(x)
    ),
    "substeps": lambda x, _: lax.fori_loop(0, 5, lambda _, s: s + jnp.sin(s[:, ::-1]), grid(x)),
    "map": lambda x, _: lax.map(jnp.prod, grid(x)),
    "branches": lambda x, _: lax.cond(x[0] > 0, jnp.exp, jnp.log, x[3:]),
}


def patterns(function, known=True):
    """The one found, and the true one."""
    like, indices = jax.ShapeDtypeStruct(X.shape, X.dtype), {0: lambda: INDEX} if known else {}
    found = jacobian_pattern(lambda data, x: function(x, *data).ravel(), [INDEX], indices, like)
    true = jax.jit(jax.jacfwd(lambda x: function(x, INDEX).ravel()))(X)
    return found.toarray(), np.asarray(true) != 0


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_patterns_of_a_jacobian_and_a_hessian_are_exact(name, caplog):
    function = FUNCTIONS[name]
    with caplog.at_level(logging.INFO, "iadmmn_jax"):
        np.testing.assert_array_equal(*patterns(function))
        np.testing.assert_array_equal(*patterns(jax.grad(lambda *a: jnp.sum(function(*a) ** 3))))
    assert "dense" not in caplog.text


def test_moving_entries_compiles_nothing(compilations):
    like = jax.ShapeDtypeStruct(X.shape, X.dtype)
    for name in ("slices", "stack", "strides"):
        found = jacobian_pattern(lambda _, x, f=FUNCTIONS[name]: f(x, None).ravel(), [], {}, like)
        assert found.nnz and not compilations


@pytest.mark.parametrize(
    "function",
    [
        FUNCTIONS["gather"],
        FUNCTIONS["scatter"],
        lambda x, _: jnp.sort(grid(x), 1),
        lambda x, _: jnp.fft.rfft(x).real,
        lambda x, i: lax.dynamic_update_slice(x, 2 * lax.dynamic_slice(x, i[:1], (3,)), i[1:2]),
        lambda x, _: lax.scan(lambda s, v: (jnp.sin(s) + v,) * 2, x[:4], grid(x))[1],
    ],
)
def test_what_is_not_known_is_taken_as_dense(function):
    found, true = patterns(function, known=False)
    assert true.any() and np.all(found >= true)


def scrambled(size, width, border, seed):
    """A symmetric band with a border, in a random order."""
    rng, (i, j) = np.random.default_rng(seed), np.indices((size, size))
    inside = (np.abs(i - j) <= width) | (np.minimum(i, j) < border)
    order, values = rng.permutation(size), rng.normal(size=(size, size))
    return (inside * (values + values.T))[order][:, order]


def test_leaves_go_first_even_with_a_zero_pivot():
    rng, core = np.random.default_rng(0), scrambled(300, 20, 0, 0)
    links, pivots = np.diag(rng.uniform(1, 2, 300)), rng.normal(size=300) * (np.arange(300) > 0)
    dense, right = np.block([[core, links], [links, np.diag(pivots)]]), rng.normal(size=600)
    pattern = symmetric(sparse.csr_array(dense != 0))
    layout = Layout(pattern, best_ordering(pattern, 0))
    assert layout.core.is_leaf.sum() == 300

    @jax.jit
    def results(dense):
        matrix = Matrix.from_products(layout, lambda v: dense @ v, dense.dtype)
        return Factor(matrix, jnp.zeros(600)).solve(right), negative_eigenvalues(matrix)

    solution, negative = results(dense)
    np.testing.assert_allclose(solution @ dense, right, atol=1e-9)
    assert negative == np.sum(np.linalg.eigvalsh(dense) < 0)


@pytest.mark.parametrize(
    ("size", "width", "border", "device"),
    [
        *((*shape, "cpu") for shape in [(450, 3, 0), (430, 17, 4), (420, 0, 30), (40, 40, 40)]),
        (7, 1, 0, "cpu"),
        (7, 1, 0, "gpu"),
        pytest.param(430, 17, 4, "gpu", marks=pytest.mark.long),
    ],
)
def test_factors_and_inertia(size, width, border, device, become_a_gpu):
    if device == "gpu":
        become_a_gpu()
    dense, right = scrambled(size, width, border, size), RNG.normal(size=(2, size))
    pattern = symmetric(sparse.csr_array(dense != 0))
    layout = Layout(pattern, best_ordering(pattern, size))
    assert size <= 400 or (layout.ordering.border == border and layout.ordering.width <= 2 * width)
    shift = 1 - np.linalg.eigvalsh(dense)[0]

    @jax.jit
    def results(dense):
        matrix = Matrix.from_products(layout, lambda v: dense @ v, dense.dtype)
        positive = matrix.plus_diagonal(jnp.full(size, shift))
        by_cholesky = cholesky_solver(positive)(right[0]) if layout.ordering.banded else None
        return (
            Factor(matrix, jnp.zeros(size)).solve(right),
            negative_eigenvalues(matrix),
            by_cholesky,
        )

    solution, negative, by_cholesky = results(dense)
    np.testing.assert_allclose(solution @ dense, right, atol=1e-9)
    assert negative == np.sum(np.linalg.eigvalsh(dense) < 0)
    if by_cholesky is not None:
        np.testing.assert_allclose(dense @ by_cholesky + shift * by_cholesky, right[0], atol=1e-10)


def test_cyclic_reduction_needs_no_regular_blocks(become_a_gpu):
    """The saddle-point matrix of an unstable system."""
    become_a_gpu()
    steps, rng = 12, np.random.default_rng(0)
    states = np.eye(steps + 1, steps) - 1.5 * np.eye(steps + 1, steps, -1)
    J = np.hstack([states, np.eye(steps + 1)])
    H = np.diag(np.r_[np.zeros(steps), rng.normal(size=steps + 1)])
    dense = np.block([[H, J.T], [J, np.zeros((steps + 1, steps + 1))]])
    pattern, right = symmetric(sparse.csr_array(dense != 0)), rng.normal(size=len(dense))
    layout = Layout(pattern, best_ordering(pattern, 0))
    assert layout.ordering.banded == len(dense)

    @jax.jit
    def results(dense):
        matrix = Matrix.from_products(layout, lambda v: dense @ v, dense.dtype)
        shifted = matrix.plus_diagonal(np.where(np.arange(len(dense)) < len(H), 1e-10, -1e-10))
        return band_solver(matrix)(matrix.ordered(right)[:, None]), negative_eigenvalues(shifted)

    solution, negative = results(dense)
    np.testing.assert_allclose(solution[layout.position, 0] @ dense, right, atol=1e-11)
    assert negative == np.sum(np.linalg.eigvalsh(dense) < 0)
