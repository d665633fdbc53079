"""Curvature from autodiff: Hessian products and spectral norms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse.linalg import lobpcg_standard
from jax.flatten_util import ravel_pytree
from optax import tree as ot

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
    size,
    tmap,
)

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
