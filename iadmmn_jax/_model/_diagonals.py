"""Estimates of a matrix's diagonal, from its products with random vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._util._trees import LinearMap, Tree, probe, probe_at, tmap

from ._curvature import push_forward

FIRST_SWEEPS = 6  # of equilibration; each halves the logarithm of the error
_ROW_PROBES = 4


def squared_columns(pull_back: Any, h: Tree, weights: Tree = None, seed: Any = 0) -> Tree:
    """One sample of the diagonal of J' diag(weights) J, where `pull_back` is the `vjp` at `h`."""
    noise = probe_at(h, seed)
    noise = noise if weights is None else ot.mul(tmap(jnp.sqrt, weights), noise)
    return tmap(jnp.square, pull_back(noise)[0])


def row_reach(h: Callable[[Tree], Tree], x: Tree, sizes: Tree) -> Tree:
    """The norm of each row of J diag(sizes)."""
    jacobian = push_forward(h, x)
    images = jax.vmap(lambda seed: jacobian(ot.mul(sizes, probe(x, seed))))(jnp.arange(_ROW_PROBES))
    return tmap(lambda image: jnp.sqrt(jnp.mean(image * image, 0)), images)


def mean_diagonal(product: LinearMap, like: Tree) -> Tree:
    """The size of a symmetric map's mean diagonal in each leaf, by Hutchinson's estimate."""
    noise = probe(like)
    return tmap(lambda v, image: jnp.abs(jnp.mean(v * image)), noise, product(noise))


def equilibrate(product: LinearMap, known: Tree, old: Tree, sweeps: Array, seed: Array) -> Tree:
    """The size of each row of a symmetric map, in units where `known` plus that size is 1.

    Unlike Hutchinson's estimate of the diagonal, this is positive, and is not swamped by a
    neighbour with other units.
    """

    def sweep(k: Array, sizes: Tree) -> Tree:
        roots = tmap(lambda a, b: jnp.sqrt(jnp.where(a + b > 0, a + b, 1)), known, sizes)
        signs = tmap(jnp.sign, probe(old, seed * FIRST_SWEEPS + k))
        fresh = tmap(lambda v, root: jnp.abs(v) * root, product(ot.div(signs, roots)), roots)

        def mix(new: Array, size: Array) -> Array:
            mean = (new + jnp.where(size > 0, size, new)) / 2
            return jnp.where(jnp.isfinite(new), mean, size)

        return tmap(mix, fresh, sizes)

    return lax.fori_loop(0, sweeps, sweep, old)
