"""Objectives so tiny that their values or derivatives underflow, as with data of 1e-22 in float32.

A local model is built on a `Magnified` problem, whose derivatives stay in range. A method that
works on the plain problem makes no claim where `gradient_underflows`.
"""

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._magnitudes import bare_sizes
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._rounding import magnitude, trapezoid
from iadmmn_jax._util._trees import Blocks, Tree, dtype_of, largest, ratio, tmap, total

from ._evaluation import Evaluation

# Powers of the largest float. They stop the curvature and the factor well short of an overflow.
_MOST_CURVATURE, _MOST_FACTOR = 0.85, 0.7


class Magnified(Reduced):
    """The same problem with its objective times `factor`, which is 1 unless that is tiny at x.

    `last` is the factor at the point before, and `curvature` the most that was seen under it.
    """

    def __init__(
        self, plain: Reduced, x: Blocks, h: Tree, last: Array, curvature: Array | float
    ) -> None:
        vars(self).update(vars(plain))
        self.G_elementwise, self.G_quadratic = plain.G_elementwise, plain.G_quadratic
        limits = jnp.finfo(plain.dtype)
        G, multiplier = jax.value_and_grad(plain.G)(h)
        F, F_gradient = jax.value_and_grad(plain.F)(x)
        tiny = magnitude((*bare_sizes(plain, x, h, F, G), plain.f(x))) < float(limits.tiny) ** 0.5
        most = jnp.maximum(curvature / last, magnitude((F, G)))  # with any constant
        room = ratio(float(limits.max) ** _MOST_CURVATURE, most, jnp.inf)
        highest = jnp.minimum(room, float(limits.max) ** _MOST_FACTOR)
        wanted = ratio(1, largest((multiplier, F_gradient)), last)
        self.factor = jnp.where(tiny, jnp.maximum(jnp.minimum(wanted, highest), 1), 1)

    def G(self, y: Tree) -> Array:
        return self.factor * super().G(y)

    def F(self, x: Blocks) -> Array:
        return self.factor * super().F(x)

    def f(self, x: Blocks) -> Array:
        return self.factor * super().f(x)

    def prox(self, i: int, point: Tree, step: Tree) -> Tree:
        return super().prox(i, point, self.plain_steps(step))

    def magnify(self, value: Array) -> Array:
        return self.factor * value

    def plain(self, value: Array) -> Array:
        return value / self.factor

    def plain_steps(self, steps: Tree) -> Tree:
        return ot.scale(self.factor, steps)

    @property
    def loses_values(self) -> Array:
        """A function's value underflows before it is magnified, though its slopes do not."""
        return self.factor > 1

    def recovered_G(self, here: Evaluation, curvatures: Tree) -> Array:
        """G, or where its value is lost, that of the sum of squares with its slopes."""
        if not (self.G_elementwise and self.G_quadratic):
            return here.G
        squares = total(tmap(lambda w, d: w * ratio(w, d), here.multiplier, curvatures))
        return jnp.where(self.loses_values, jnp.maximum(here.G, squares / 2), here.G)

    def smooth_change(self, here: Evaluation, there: Evaluation) -> Array:
        """Of F + G between two points."""
        slopes = trapezoid(here.multiplier, there.multiplier, ot.sub(there.h, here.h))
        slopes += trapezoid(here.F_gradient, there.F_gradient, ot.sub(there.x, here.x))
        return jnp.where(self.loses_values, slopes, (there.F - here.F) + (there.G - here.G))


def gradient_underflows(
    model: Reduced, sizes: Blocks, scale: Blocks, curvature: Blocks, tol: float
) -> Array | bool:
    """Whether a whole block is so tiny that a gradient of `tol` times its `scale` would be 0."""
    if isinstance(model, Magnified):
        return False
    least = float(jnp.finfo(dtype_of(sizes)).tiny) / tol
    lost = [
        (largest(s) < least) & (largest(v) > 0) & (largest(d) > 0)
        for v, s, d in zip(sizes, scale, curvature, strict=True)
    ]
    return jnp.any(jnp.stack(lost))
