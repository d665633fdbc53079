"""The curvature that an elementwise G shows between a point and its own minimum.

Far from its minimum a robust loss has a slope and no curvature, so a model built on its Hessian
overshoots. The slope over the distance to the minimum is the weight of reweighted least squares.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._util._trees import Tree, fill, ratio, tmap, total

_HALVINGS = 24
_RESOLUTION = 2.0**-15  # relative, after that many


def minimisers(G: Callable[[Tree], Array], like: Tree) -> Tree:
    """Where each entry's slope changes sign, by bisection over the float32 numbers in order.

    An entry with no minimum ends far away, where its chord is flat.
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
    """How much steeper the chord from the minimiser is than `curvature`."""
    offset = y - minimiser
    chord = ratio(slope * jnp.sign(offset), jnp.abs(offset) + _RESOLUTION * jnp.abs(minimiser))
    return jnp.where(chord > curvature, chord - curvature, 0)
