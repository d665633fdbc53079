"""The covariance of the parameters of a least-squares fit."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from optax import tree as ot

from iadmmn_jax._engine._solution import Solution
from iadmmn_jax._engine._solve import trace_like
from iadmmn_jax._engine._status import Status
from iadmmn_jax._model._curvature import (
    as_matrix,
    gradient_and_diagonal,
    hessian_product,
    push_forward,
)
from iadmmn_jax._model._model import Model, Reduced, TracedProblem
from iadmmn_jax._model._packing import as_blocks
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Blocks, Tree, eps_of, norm, probe, ratio, size, tmap

_SINGULAR = 20  # roundings, times the root of the number of columns: the least singular value
_MOST_BENDING = 1e-3  # the change in G's Hessian that rounding can explain


def covariance(problem: Problem, solution: Solution) -> Array:
    """The covariance of the flattened x of a least-squares fit, as SciPy's `curve_fit` gives it.

    G must be a sum of squares, with any weights or correlations. The noise level is estimated from
    the residuals, and the terms f_i are ignored. A complex entry has two rows: real, imaginary.
    Every entry is infinite if the data do not determine x. Works inside `jit` and `vmap`, where a
    failed solve or another kind of G gives NaN, and not an error.

    >>> import iadmmn_jax as ia, jax.numpy as jnp
    >>> data = jnp.array([1.0, 2.0, 6.0])
    >>> mean = ia.Problem(h=lambda x, _: x - data, G=lambda y, _: y @ y)
    >>> round(float(ia.covariance(mean, ia.solve(mean, 0.0))[0, 0]), 3)
    2.333
    """
    if not isinstance(solution, Solution) or solution.state is None:
        raise TypeError("solution must be a whole Solution from solve")
    if jnp.ndim(solution.status):
        raise ValueError("solution is a batch; call covariance inside the vmap")
    traced = trace_like(problem, solution.state)
    if traced.F is not None or traced.g is not None or Model(traced).coupling.wide:
        raise ValueError(
            "covariance needs a least-squares fit, with no F, no g and no wide B; "
            "write a prior as more rows of h"
        )
    matrix, quadratic = _covariance(traced, as_blocks(solution.x)[0])
    ended = solution.converged | (solution.status == Status.STALLED)
    if not is_traced((quadratic, ended)):
        if not ended:
            raise ValueError(f"solution is not a minimum. {solution.message}")
        if not quadratic:
            raise ValueError("covariance needs a least-squares fit, but G is not a sum of squares")
    return jnp.where(quadratic & ended, matrix, jnp.nan)


@jax.jit
def _covariance(traced: TracedProblem, x: Blocks) -> tuple[Array, Array]:
    with full_precision():
        model = Reduced(Model(traced))
        y = model.h(x)
        jacobian, residuals, count = _whitened(model, y, as_matrix(push_forward(model.h, x), x))
        lengths = jnp.linalg.norm(jacobian, axis=0)
        # On a GPU, the SVD of a tall matrix would form all its left singular vectors.
        triangle = jnp.linalg.qr(jacobian * ratio(1, lengths), mode="r")
        _, values, right = jnp.linalg.svd(triangle, full_matrices=False)
        half = right.T / values / lengths[:, None]
        matrix = half @ half.T * (residuals @ residuals) / (count - size(x))
        regular = values[-1] > _SINGULAR * eps_of(x) * size(x) ** 0.5
        return jnp.where(regular & (count > size(x)), matrix, jnp.inf), _is_quadratic(model, y)


def _whitened(model: Reduced, y: Tree, jacobian: Array) -> tuple[Array, Array, Array]:
    """The Jacobian and the residuals in units where G is their plain sum of squares, and the number
    of rows that count. G's Hessian is taken away from y, as that of |y|^2 is wrong at 0."""
    slope, away = ravel_pytree(jax.grad(model.G)(y))[0], _away(y, 0)
    if model.G_elementwise:
        weights = ravel_pytree(gradient_and_diagonal(model.G, away)[1])[0]
        roots = jnp.sqrt(weights)
        return roots[:, None] * jacobian, ratio(slope, roots), jnp.sum(weights > 0)
    hessian = as_matrix(hessian_product(model.G, away), y)
    roots = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    scaling = ratio(1, roots)
    weights, vectors = jnp.linalg.eigh(scaling[:, None] * hessian * scaling)
    weights = jnp.where(weights > _SINGULAR * eps_of(y) * weights[-1], weights, 0)
    rotated = jnp.sqrt(weights)[:, None] * (vectors.T @ (roots[:, None] * jacobian))
    return rotated, ratio((scaling * slope) @ vectors, jnp.sqrt(weights)), jnp.sum(weights > 0)


def _away(y: Tree, seed: int) -> Tree:
    return tmap(lambda v, noise: v + 10**seed * (jnp.abs(v) + 1) * noise, y, probe(y, seed))


def _is_quadratic(model: Reduced, y: Tree) -> Array:
    """Whether G has one Hessian at two distant points, which also explains its slope at y."""
    near, far, direction = _away(y, 0), _away(y, 3), probe(y, 2)
    product, other = hessian_product(model.G, near), hessian_product(model.G, far)
    turn = product(ot.sub(near, y))
    missed = ot.sub(ot.sub(jax.grad(model.G)(near), jax.grad(model.G)(y)), turn)
    bending = norm(ot.sub(product(direction), other(direction)))
    same = bending <= _MOST_BENDING * norm(product(direction))
    return same & (norm(turn) > 0) & (norm(missed) <= 10 * _MOST_BENDING * norm(turn))
