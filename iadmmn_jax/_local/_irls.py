"""The weights of iteratively reweighted least squares (IRLS), for any elementwise G.

Far from its minimum a robust loss has a slope and no curvature, so a model built on its Hessian
overshoots. The IRLS weight of an entry is its slope over its distance to its own minimum.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._model._model import Model
from iadmmn_jax._util._trees import Tree, eps_of, fill, ratio, tmap, total

_HALVINGS = 24
_RESOLUTION = 2.0**-15  # relative, after that many


def minimisers_for(model: Model) -> Tree:
    """None where the weights would add nothing to G's curvature, or an envelope moves them."""
    curved = model.G_elementwise and not model.G_quadratic and model.envelope is None
    return minimisers(model.G, model.y_like) if curved else None


def minimisers(G: Callable[[Tree], Array], like: Tree) -> Tree:
    """Where each entry's slope changes sign, by bisection over the float32 numbers in order.

    An entry with no minimum ends far away, where its weight is 0.
    """

    def numbers(ranks: Tree) -> Tree:
        def number(rank: Array, leaf: Any) -> Array:
            size = lax.bitcast_convert_type(jnp.abs(rank), jnp.float32).astype(leaf.dtype)
            return jnp.where(rank < 0, -size, size)

        return tmap(number, ranks, like)

    def downhill(rank: Array, slope: Array) -> Array:
        inwards = jnp.where(rank > 0, -1, 1)  # away from an overflow, or into the domain
        return jnp.where(jnp.isnan(slope), inwards, -jnp.sign(slope)).astype(jnp.int32)

    def halve(carry: Any) -> Any:
        ranks, stride, _ = carry
        sides = tmap(downhill, ranks, jax.grad(G)(numbers(ranks)))
        moving = total(tmap(lambda side: (side != 0).astype(jnp.float32), sides)) > 0
        ranks = tmap(lambda rank, side: rank + stride * side, ranks, sides)
        return ranks, stride // 2, moving & (stride > 2 ** (31 - _HALVINGS))

    zeros = tmap(lambda leaf: leaf.astype(jnp.int32), fill(like, 0))
    return numbers(lax.while_loop(lambda c: c[2], halve, (zeros, jnp.int32(2**30), True))[0])


def excess(y: Array, slope: Array, curvature: Array, minimiser: Array) -> Array:
    """How far the IRLS weight exceeds `curvature`."""
    offset = y - minimiser
    # On a kink the weight would have no bound, and a curvature without one excuses any gradient.
    typical = jnp.mean(jnp.minimum(jnp.abs(offset), jnp.abs(y)))
    least = _RESOLUTION * jnp.abs(minimiser) + eps_of(y) ** 0.5 * typical
    weight = ratio(slope * jnp.sign(offset), jnp.abs(offset) + least)
    return jnp.where(weight > curvature, weight - curvature, 0)
