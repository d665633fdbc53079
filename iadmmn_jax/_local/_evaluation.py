"""The smooth part of the objective at one point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._rounding import magnitude, relative
from iadmmn_jax._util._trees import Blocks, Tree, norm, tmap

from ._scales import capped_force, dual_norm

PullBack = Callable[[Tree], tuple[Blocks]]


class Evaluation:
    """h, G and F at x, with their gradients. It lives for one trace."""

    def __init__(self, model: Reduced, x: Blocks, h: Tree, pull_back: PullBack) -> None:
        """`h` and `pull_back` are those of `jax.vjp`. XLA does not merge two calls of an h that
        has a loop, so a caller that has them already passes them on."""
        self.model, self.x, self.h, self.pull_back = model, x, h, pull_back
        self.G, self.multiplier = jax.value_and_grad(model.G)(h)
        self.F, self.F_gradient = jax.value_and_grad(model.F)(x)
        self.gradient = ot.add(self.F_gradient, pull_back(self.multiplier)[0])

    @staticmethod
    def at(model: Reduced, x: Blocks) -> "Evaluation":
        return Evaluation(model, x, *jax.vjp(model.h, x))

    def force(self, weights: Tree, curvature: Blocks) -> Array:
        """The norm of the terms that cancel in the gradient. Each row counts by its own weight."""
        rows = tmap(lambda w, d: relative(jnp.abs(w), jnp.sqrt(d)), self.multiplier, weights)
        force = norm(rows) + dual_norm(self.F_gradient, curvature)
        return capped_force(force, magnitude((self.F, self.G)))
