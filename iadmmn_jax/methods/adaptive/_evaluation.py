"""The smooth part of the objective at one point, as the joint and secant forms need it."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._trees import Blocks, Tree, probe_at, ratio, tmap

_LEAST_PROBE_WEIGHT = 0.05  # of the mean weight; it keeps a column visible where G is flat


class Evaluation:
    """h, G and F at x, with their gradients. It lives for one trace."""

    def __init__(self, model: Reduced, x: Blocks) -> None:
        self.model, self.x = model, x
        self.h, self.pull_back = jax.vjp(model.h, x)
        self.G, self.multiplier = jax.value_and_grad(model.G)(self.h)
        self.F, self.F_gradient = jax.value_and_grad(model.F)(x)
        self.gradient = ot.add(self.F_gradient, self.pull_back(self.multiplier)[0])

    @functools.cached_property
    def G_diagonal(self) -> Tree:
        """The curvature of an elementwise G, or 0 where that is negative."""
        return tmap(lambda d: jnp.maximum(d, 0), gradient_and_diagonal(self.model.G, self.h)[1])

    def sample_columns(self, weights: Tree, mean_weight: Array, seed: Array) -> Blocks:
        """One random estimate of J's squared column norms, weighted by `weights / mean_weight`."""
        roots = tmap(lambda w: jnp.sqrt(ratio(w, mean_weight, 1) + _LEAST_PROBE_WEIGHT), weights)
        return tmap(jnp.square, self.pull_back(ot.mul(roots, probe_at(self.h, seed)))[0])
