"""The penalty of entry (i, j) is beta a_i b_j: these weights follow the loss's curvature.

A product of one vector for each axis is as much as the rows of a factor can take while they still
share one Gram matrix.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._linalg import last_axis_sums
from iadmmn_jax._util._trees import Tree, flatten, leaves, ratio, size, tmap, total

from ._tuning import Tuning


class Separable(NamedTuple):
    """The weights of one array."""

    level: Array
    vectors: tuple[Array, ...]  # each of mean 1, and shaped to broadcast along its axis

    def product(self, without: tuple[int, ...] = ()) -> Array:
        kept = (vector for axis, vector in enumerate(self.vectors) if axis not in without)
        return functools.reduce(jnp.multiply, kept, self.level)


Weights = tuple[Separable, ...] | None  # for each leaf of y; None where all weights are 1


def even_weights(like: Tree) -> Weights:
    def of(leaf: Array) -> Separable:
        shapes = [
            [n if a == axis else 1 for a, n in enumerate(leaf.shape)] for axis in range(leaf.ndim)
        ]
        return Separable(jnp.ones((), leaf.dtype), tuple(jnp.ones(s, leaf.dtype) for s in shapes))

    return tuple(map(of, leaves(like)))


def entrywise(weights: Weights, like: Tree) -> Tree:
    """A tree like y, whose leaves broadcast to those of y."""
    flat, structure = flatten(like)
    return structure.unflatten(
        [1] * len(flat) if weights is None else [w.product() for w in weights]
    )


def fitted_weights(curvatures: Tree, tuning: Tuning) -> Weights:
    """From the margins of `curvatures`, drawn towards 1, as a rank-one fit is only rough."""

    def tempered(margin: Array) -> Array:
        vector = (ratio(margin, jnp.mean(margin), 1) + tuning.least_weight) ** tuning.weight_power
        return vector / jnp.mean(vector)

    def margins(leaf: Array) -> list[Array]:
        """As products, which take a tenth of the time of sums on a CPU."""
        if leaf.ndim <= 1:
            return [leaf] * leaf.ndim
        first = jnp.tensordot(jnp.ones(len(leaf), leaf.dtype), leaf, 1) / len(leaf)
        own = last_axis_sums(leaf.reshape(len(leaf), -1)) / first.size
        return [own.reshape(-1, *(1,) * first.ndim), *(margin[None] for margin in margins(first))]

    flat = leaves(curvatures)
    means = [jnp.mean((margins(leaf) or [leaf])[0]) for leaf in flat]
    overall = total([mean * leaf.size for mean, leaf in zip(means, flat, strict=True)]) / size(flat)
    levels = [ratio(mean, overall, 1) + tuning.least_weight * (len(flat) > 1) for mean in means]
    return tuple(
        Separable(level, tuple(map(tempered, margins(leaf))))
        for level, leaf in zip(levels, flat, strict=True)
    )


def towards(old: Weights, new: Weights, share: Array) -> Weights:
    """That `share` of the way, in logarithms. Weights that are not finite are ignored."""
    return tmap(lambda a, b: jnp.where(jnp.isfinite(b), a * (b / a) ** share, a), old, new)
