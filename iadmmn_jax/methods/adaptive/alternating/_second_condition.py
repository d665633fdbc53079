"""The stopping test's second condition, factor by factor: what a block step would still gain.

The first condition takes each entry alone. It is blind where a factor's columns are nearly
parallel, as when the data have a large offset.
"""

import functools

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._conjugate_gradients import truncated_cg
from iadmmn_jax._model._factors import Factor
from iadmmn_jax._model._low_rank import LowRank
from iadmmn_jax._stopping._decrease import SecondCondition
from iadmmn_jax._stopping._goal import default_tolerance
from iadmmn_jax._util._trees import Blocks, LinearMap, dot, eps_of, ratio, tmap

from ._block_step import penalty_terms

_SHIFT = 10  # roundings of the diagonal, which keep a Gram matrix definite
_CANCELLING = 2  # times their sum, in squares; about that of columns that are not orthogonal
_PATIENCE = 10  # of conjugate gradients; once the decrease is not negligible, its size is no matter


def block_residual(
    view: LowRank, x: Blocks, slope: Blocks, of_G: Blocks, condition: SecondCondition, tol: Array
) -> Array:
    """`of_G` is G's part of the Hessian's diagonal. An entry that its term holds has no `slope`."""
    grams = [_gram_product(factor, x, factor.take(of_G)) for factor in view.factors]
    damping, curvature = _SHIFT * eps_of(x), condition.curvature
    ridge = ot.sub(ot.scale(1 + damping, curvature), of_G)

    def product(move: Blocks) -> Blocks:
        images = [gram(f.take(move)) for gram, f in zip(grams, view.factors, strict=True)]
        return ot.add(view.assembled(images), ot.mul(ridge, move))

    steps = tmap(lambda g, d: jnp.where(g == 0, 0, ratio(1, d)), slope, curvature)
    # Terms that cancel in h add to its rounding, but that would not make the fit exact.
    net = ratio(_CANCELLING * dot(x, product(x)), dot(x, ot.mul(curvature, x)), 1)
    condition = condition._replace(sizes=ot.scale(jnp.sqrt(jnp.minimum(net, 1)), condition.sizes))
    negligible = condition.negligible(jnp.maximum(tol, default_tolerance(view.model.dtype)))
    move = truncated_cg(product, slope, functools.partial(ot.mul, steps), _PATIENCE, negligible)
    decrease = jnp.minimum(-dot(slope, move) / 2, condition.height)
    return condition.residual(condition.remaining(decrease, move, damping))


def _gram_product(factor: Factor, x: Blocks, diagonal: Array) -> LinearMap:
    """With the Gram matrix that the factor's rows share, scaled to have this `diagonal`."""
    terms = penalty_terms(factor.jacobian(x), None)
    scale = jnp.sqrt(ratio(diagonal, sum(term.diagonal() for term in terms)))
    return lambda move: scale * sum(term.scaled((scale * move) @ term.gram) for term in terms)
