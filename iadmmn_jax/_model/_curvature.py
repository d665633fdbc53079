"""Curvature from autodiff: Hessian products, spectral norms and Gram matrices."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse.linalg import lobpcg_standard
from jax.flatten_util import ravel_pytree
from optax import tree as ot

from iadmmn_jax._tracing.analyses import _structure
from iadmmn_jax._tracing.analyses._values import UnprovenError
from iadmmn_jax._util._trees import (
    LinearMap,
    Tree,
    eps_of,
    fill,
    leaves,
    norm,
    probe,
    ratio,
    select,
    shapes_of,
    size,
    tmap,
)

from .low_rank._factors import Factor, factor_of_leaf

_LARGEST_DENSE_SPECTRUM = 512


def hessian_product(function: Callable[[Tree], Array], at: Tree) -> LinearMap:
    return jax.linearize(jax.grad(function), at)[1]


def push_forward(function: Callable[[Tree], Tree], at: Tree) -> LinearMap:
    """The Jacobian's product. Going through `vjp` lets a `custom_vjp` function have one."""
    return jax.linearize(lambda point: jax.vjp(function, point)[0], at)[1]


def gradient_and_diagonal(function: Callable[[Tree], Array], at: Tree) -> tuple[Tree, Tree]:
    """Both derivatives of an elementwise function, from one Hessian-vector product."""
    return jax.jvp(jax.grad(function), (at,), (fill(at, 1),))


def as_matrix(linear: LinearMap, like: Tree) -> Array:
    flat, unravel = ravel_pytree(fill(like, 0))
    identity = jnp.eye(flat.size, dtype=flat.dtype)
    return jax.vmap(lambda unit: ravel_pytree(linear(unravel(unit)))[0], out_axes=1)(identity)


def unit_probe(like: Tree) -> Tree:
    direction = probe(like)
    return ot.scale(1 / norm(direction), direction)


def power_iteration(symmetric: LinearMap, direction: Tree, sweeps: int) -> tuple[Array, Tree]:
    """A lower estimate of the spectral norm, and the unit vector to start from next time."""

    def sweep(_: int, carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        image = symmetric(carry[1])
        length = norm(image)
        usable = jnp.isfinite(length) & (length > 0)
        unit = select(usable, ot.scale(ratio(1, length), image), carry[1])
        return jnp.where(usable, length, 0), unit

    start = (jnp.zeros((), leaves(direction)[0].dtype), direction)
    return sweep(0, start) if sweeps == 1 else lax.fori_loop(0, sweeps, sweep, start)


def spectral_norm(symmetric: LinearMap, like: Tree) -> Array:
    """The spectral norm to rounding error."""
    if size(like) <= _LARGEST_DENSE_SPECTRUM:
        return jnp.max(jnp.abs(jnp.linalg.eigvalsh(as_matrix(symmetric, like))))
    start, unravel = ravel_pytree(probe(like))

    def squared(column: Array) -> Array:
        return ravel_pytree(symmetric(symmetric(unravel(column))))[0]

    tol = eps_of(like) / start.size**0.5
    top = lobpcg_standard(jax.vmap(squared, 1, 1), start[:, None], m=500, tol=tol)[0]
    return jnp.sqrt(jnp.nan_to_num(top[0]))


def fixed_point_system(
    P: LinearMap, hessian: LinearMap, steps: Tree, shift: Tree, base: Tree
) -> tuple[LinearMap, Tree]:
    """(I - P + P T H) dx = shift, for the Jacobian P of a proximal map with diagonal steps T.

    With dx = base + sqrt(T) P u, the system for u is symmetric, and semidefinite at a minimum.
    This returns it and its right side. `base` is `shift`, or anything where P is the identity.
    """
    root = tmap(jnp.sqrt, steps)

    def system(u: Tree) -> Tree:
        free = P(u)
        # In this order, rounding does not swallow a small curvature where P is a projection.
        return ot.add(ot.sub(free, P(free)), P(ot.mul(root, hessian(ot.mul(root, free)))))

    return system, P(ot.sub(ot.div(shift, root), ot.mul(root, hessian(base))))


def _row_axis(h: Callable[[Tree], Tree], block: Tree) -> int | None:
    try:
        factor = factor_of_leaf(jax.make_jaxpr(h)(shapes_of(block)), block, 0)
    except UnprovenError:
        return None
    shared = factor.has_separate_rows and not factor.listed and len(factor.rows) == 1
    return factor.axes[0][0] if shared else None


class BlockForm(NamedTuple):
    """What `IADMMn` knows, while tracing, of h as a function of one of the user's blocks."""

    affine: bool
    linear: bool
    axis: int | None  # the slices along this axis share one Gram matrix

    @classmethod
    def of(cls, h: Callable[[Tree], Tree], block: Tree, hint: bool | None) -> "BlockForm":
        degree = _structure.degree(h, block)
        affine = degree.high <= 1 if hint is None else hint
        axis = _row_axis(h, block) if affine and len(leaves(block)) == 1 else None
        return cls(affine, affine and degree[:2] == (1, 1), axis)

    def gram(self, h: Callable[[Tree], Tree], block: Tree) -> Array:
        assert self.axis is not None
        factor = Factor.of(jax.make_jaxpr(h)(shapes_of(block)), block, {0: (self.axis,)})
        tables = [reach.table for reach in factor.jacobian(block).reaches]
        return functools.reduce(jnp.add, (table @ table.T for table in tables))

    def multiply(self, matrix: Array, block: Tree) -> Tree:
        """Apply a symmetric matrix to each slice of the block."""

        def apply(leaf: Array) -> Array:
            if leaf.ndim == 2:
                return leaf @ matrix if self.axis == 0 else matrix @ leaf
            rows = jnp.moveaxis(leaf, self.axis or 0, 0)
            product = rows.reshape(len(rows), -1) @ matrix
            return jnp.moveaxis(product.reshape(rows.shape), 0, self.axis or 0)

        return tmap(apply, block)

    def penalty_gradient(
        self, h: Callable[[Tree], Tree], block: Tree, target: Tree, gram: Array | None
    ) -> Tree:
        """The gradient of |h - target|^2 / 2. With a Gram matrix a linear h is not evaluated."""
        value, pull_back = jax.vjp(h, block)
        if self.linear and gram is not None:
            return ot.sub(self.multiply(gram, block), pull_back(target)[0])
        return pull_back(ot.sub(value, target))[0]
