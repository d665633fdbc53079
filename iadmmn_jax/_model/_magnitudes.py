"""How large the objective is, whatever constant has been added to it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._trees import Blocks, Tree, eps_of, is_complex, leaves, ratio, tmap, total

from ._curvature import gradient_and_diagonal
from ._model import Reduced


class Magnitudes(NamedTuple):
    """Each is a sum over F, G and the terms."""

    size: Array  # of their values, without any constant that their programs add; for rounding
    height: Array  # how far they lie above their own minima, at the most; for what is left to gain


def magnitudes_at(
    model: Reduced, x: Blocks, h: Tree, parts: tuple[Array, ...], G_height: Any = None
) -> Magnitudes:
    """`parts` add up to the objective: F, the terms, and G. A `G_height` saves a pass over h.

    A constant can also hide in a formula, as in exp(y) - count y. So a sum of functions of one
    entry each counts for no more than its slopes and curvatures say.
    """
    F, *terms, G = map(jnp.abs, parts)
    F, G = bare_sizes(model, x, h, F, G)
    if G_height is None:
        G_height = entrywise_height(model.G, h) if model.G_elementwise else G
    height = jnp.maximum(
        jnp.fmin(F, _height_of_F(model, x)) + jnp.fmin(G, G_height), eps_of(F) * (F + G)
    )
    return Magnitudes(sum(terms, F + G), sum(terms, height))


def _height_of_F(model: Reduced, x: Blocks) -> Any:
    """Infinite where it cannot be told."""
    F = model.traced.F
    if F is None or F.only is not None:
        return jnp.inf
    if model.F_elementwise(x):
        return entrywise_height(model.F, x)
    loss, arguments = F.outer_sum(x[: model.blocks], model.traced.args)
    if is_complex(arguments) or not leaves(arguments):
        return jnp.inf
    return model.scalar(entrywise_height(lambda v: model.magnify(loss(v)), arguments))


def bare_sizes(model: Reduced, x: Blocks, h: Tree, F: Array, G: Array) -> tuple[Array, Array]:
    """Of these values of F and G, without any constant that their programs add."""
    bare, F, G = model.without_constants(x), jnp.abs(F), jnp.abs(G)
    if bare.traced.F is not model.traced.F:
        F = jnp.fmin(F, jnp.abs(bare.F(x)))
    if bare.traced.G is not model.traced.G:
        G = jnp.fmin(G, jnp.abs(bare.G(h)))
    return F, G


def entrywise_height(function: Callable[[Tree], Array], point: Tree) -> Array:
    """The gain if each entry took its own Newton step; for counts, half of Pearson's statistic."""
    return total(tmap(entry_height, *gradient_and_diagonal(function, point), point))


def entry_height(slope: Array, curvature: Array, value: Array) -> Array:
    """An entry with no curvature goes as far as 0."""
    return jnp.abs(slope) * ratio(jnp.abs(slope) / 2, jnp.abs(curvature), jnp.abs(value))
