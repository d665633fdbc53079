"""Whether one curvature can stand for all the entries of G, and one for each block of F.

The alternating and secant forms assume so. Under uneven weights they crawl.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._tracing import _structure
from iadmmn_jax._util._trees import Blocks, Tree, fill, largest, ratio, size, tmap, total

from ._curvature import gradient_and_diagonal
from ._model import Model

_MOST_SPREAD = 300  # of the largest curvature over the typical one


def _sizes(curvatures: Tree) -> Tree:
    return tmap(lambda d: jnp.where(jnp.isfinite(d), jnp.abs(d), 0), curvatures)


def _typical(curvatures: Tree) -> Array:
    """The geometric mean of those that are not 0."""
    logs = total(tmap(lambda d: jnp.log(jnp.where(d > 0, d, 1)), curvatures))
    return jnp.exp(ratio(logs, total(tmap(lambda d: (d > 0).astype(d.dtype), curvatures))))


def has_even_curvature(model: Model, like: Blocks) -> Array:
    """For an elementwise G, at 0, and for F if it is a ridge. So the start does not matter."""
    of_G = _sizes(gradient_and_diagonal(model.G, fill(model.y_like, 0))[1])
    even = largest(of_G) <= _MOST_SPREAD * _typical(of_G)
    if not model.F_is_ridge(like):
        return even
    for block in _sizes(gradient_and_diagonal(model.F, fill(like, 0))[1]):
        # A penalty on a few entries only is uneven, whatever its weight.
        covered = total(tmap(jnp.sign, block)) / size(block)
        even &= (largest(block) <= _MOST_SPREAD * _typical(block)) & (
            (covered == 0) | (covered >= 0.5)
        )
    return even


def has_visible_weights(model: Model, like: Blocks) -> bool:
    """Whether the program of G or F shows a quadratic that treats its entries differently."""

    def weighted(function: Callable[[Tree], Array], at: Tree) -> bool:
        if _structure.degree(function, at).high > 2:
            return False
        uniform = _structure.is_uniform(lambda v: gradient_and_diagonal(function, v)[1], at)
        return not (uniform and _structure.has_diagonal_hessian(function, at))

    return weighted(model.G, model.y_like) or weighted(model.F, like)
