"""Secant steps on a large multilinear h whose factors have no rows.

There a product with the Gauss-Newton matrix costs two gradients, and its model holds over a short
range only. So the metric is an estimate of its diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._diagonals import squared_columns
from iadmmn_jax._util._trees import Blocks, ratio, tmap

from ._local import Local
from ._secant import Secant, Survey

_LEAST_WEIGHT = 0.05  # of G's mean curvature; it keeps a column visible where G is flat


class Diagonal(NamedTuple):
    diagonal: list[Array]

    def solve(self, gradient: list[Array]) -> list[Array]:
        return tmap(lambda g, d: g * ratio(1, d, 1), gradient, self.diagonal)


class DiagonalSecant(Secant):
    def survey(self, x: Blocks, steps: Array) -> Survey:
        local = Local(self.model, x, self.pack)
        weights = tmap(lambda w: w + _LEAST_WEIGHT * jnp.mean(w), local.weights)
        samples = squared_columns(local.pull_back, local.h, weights, steps)
        diagonal = ot.add(self.pack(tmap(_separable, samples)), local.ridge)
        return self.surveyed(x, local, Diagonal(self.split(diagonal)), diagonal)


def _separable(samples: Array) -> Array:
    """Smooth one noisy sample an entry into a product of one factor an axis."""
    mean = jnp.mean(samples)
    result = jnp.broadcast_to(mean, samples.shape)
    for axis in range(samples.ndim):
        others = tuple(a for a in range(samples.ndim) if a != axis)
        sums = ratio(jnp.sum(samples, others, keepdims=True), mean)
        result *= (sums + 2) / (samples.size // samples.shape[axis] + 2)
    return result
