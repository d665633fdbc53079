"""The objective around a point, from the user's own functions: its slope, curvature and height."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._curvature import gradient_and_diagonal, hessian_product
from iadmmn_jax._model._diagonals import mean_diagonal
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._rounding import magnitude
from iadmmn_jax._util._trees import Blocks, Tree, dot, fill, leaves, ratio, tmap, total

# G's curvature is raised until no entry's own Newton step is over this many times the size of h,
# as a robust loss has none where it pulls hardest. From 1 to 10 serve alike.
_RADIUS = 3.0


class Local:
    """For an elementwise G. What is like x is packed. It lives for one trace."""

    def __init__(self, model: Reduced, x: Blocks, pack: Callable[[Blocks], Tree]) -> None:
        self.h, self.pull_back = jax.vjp(model.h, x)
        of_G = jax.value_and_grad(model.G)
        (G, slope), (_, curvature) = jax.jvp(of_G, (self.h,), (fill(self.h, 1),))
        (F, F_gradient), f = jax.value_and_grad(model.F)(x), model.f(x)
        self.objective, self.size = F + f + G, magnitude((F, f, G))
        F_gradient = pack(F_gradient)
        self.gradient = ot.add(F_gradient, pack(self.pull_back(slope)[0]))
        self.ridge = tmap(_finite_size, pack(F_curvature(model, x)))

        sizes = tmap(lambda v: jnp.sqrt(dot(v, v) / v.size), self.h)
        self.weights = tmap(_raised, curvature, slope, sizes)
        pulls = tmap(lambda v: jnp.sum(jnp.abs(v)), slope)
        distances = tmap(ratio, pulls, tmap(jnp.sum, self.weights))
        of_F = total(tmap(lambda g, d: g * ratio(g, d), F_gradient, self.ridge))
        self.height = (dot(pulls, distances) + of_F) / 2 + jnp.abs(f)
        # How far h is from G's minimum, as a share of its size.
        misfits = tmap(lambda distance, size: ratio(distance, distance + size), distances, sizes)
        self.misfit = functools.reduce(jnp.maximum, leaves(misfits))


def F_curvature(model: Reduced, x: Blocks) -> Blocks:
    """The diagonal of F's Hessian; or, where that has other entries too, its mean in each leaf."""
    if model.F_elementwise(x):
        return gradient_and_diagonal(model.F, x)[1]
    if model.F_is_centred_ridge(x):  # signs that alternate leave the means alone
        signs = tmap(lambda v: (1 - 2 * (sum(jnp.indices(v.shape, sparse=True)) % 2)) + 0 * v, x)
        return ot.mul(signs, hessian_product(model.F, x)(signs))
    return tmap(jnp.full_like, x, mean_diagonal(hessian_product(model.F, x), x))


def _finite_size(curvature: Array) -> Array:
    return jnp.where(jnp.isfinite(curvature), jnp.abs(curvature), 0)


def _raised(curvature: Array, slope: Array, size: Array) -> Array:
    return jnp.maximum(_finite_size(curvature), jnp.abs(slope) * ratio(1 / _RADIUS, size))
