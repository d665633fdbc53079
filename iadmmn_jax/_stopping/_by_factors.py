"""The stopping test of a low-rank model, which holds few arrays like h.

The first condition takes each entry alone, and is blind where a factor's columns are nearly
parallel, as when the data have a large offset. The second is what a step in each factor would gain.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._scales import capped_force, dual_norm, pooled_extent, pooled_scales
from iadmmn_jax._local.solvers._conjugate_gradients import truncated_cg
from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model._stakes import stakes_at
from iadmmn_jax._model.low_rank._factors import Factor
from iadmmn_jax._model.low_rank._grams import GramTerm
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._trees import (
    Blocks,
    LinearMap,
    Tree,
    after,
    dot,
    eps_of,
    largest,
    norm,
    only_if,
    ratio,
    size,
    tmap,
    total,
)

from ._decrease import SecondCondition, is_exact_fit
from ._goal import Goal, default_tolerance
from ._gradient import Measured, first_condition, typical_size

_SHIFT = 10  # roundings of the diagonal, which keep a Gram matrix definite
_CANCELLING = 2  # times their sum, in squares; about that of columns that are not orthogonal
_PATIENCE = 10  # of conjugate gradients; once the decrease is not negligible, its size is no matter


class Known(NamedTuple):
    """What the test is given at x."""

    x: Blocks
    objective: Array
    h: Tree
    slope: Array  # of G: the root mean square
    mean_curvature: Array  # of G
    of_F: Blocks  # F's curvature in each entry, or a bound on it

    @classmethod
    def at(cls, view: LowRank, x: Blocks) -> "Known":
        """Where F is a ridge. One pass follows another, so that they can share memory."""
        model, h = view.model, view.h(x)
        objective = model.F(x) + model.f(x) + model.G(h)
        slope = norm(jax.grad(model.G)(after(objective, h))) / size(h) ** 0.5
        mean = total(tmap(jnp.abs, gradient_and_diagonal(model.G, after(slope, h))[1])) / size(h)
        of_F = tmap(jnp.abs, gradient_and_diagonal(model.F, x)[1])
        return cls(x, objective, h, after(mean, slope), mean, of_F)


class Outcome(NamedTuple):
    measured: Measured
    passes_first: Array
    of_G: Blocks  # G's part of the Hessian's diagonal
    weights: Tree  # G's curvature in each entry; None where its mean stands for it


def by_factors(view: LowRank, known: Known, steps: Blocks, goal: Goal) -> Outcome:
    """`steps` are the lengths at which a nonconvex term must leave x alone."""
    model, (x, objective, h, G_slope, mean_curvature, of_F) = view.model, known
    multiplier = jax.grad(model.G)(after(G_slope, h))
    (F, F_gradient), f = jax.value_and_grad(model.F)(x), model.f(x)
    gradient = ot.add(
        F_gradient, view.assembled([f.jacobian(x).pull(multiplier) for f in view.factors])
    )
    if view.even and not view.listed:
        weights, columns = None, (factor.jacobian(x).column_norms() for factor in view.factors)
        of_G = view.assembled([mean_curvature * norms for norms in columns])
    else:
        weights = tmap(jnp.abs, gradient_and_diagonal(model.G, after(largest(gradient), h))[1])
        of_G = weighted_diagonal(view, x, weights)
    curvature = ot.add(of_G, of_F)
    force = G_slope * jnp.sqrt(ratio(size(model.y_like), mean_curvature, jnp.inf))
    stakes = stakes_at(model, x, h, (F, f, objective - F - f), G_height=force**2 / 2)
    force = capped_force(force + dual_norm(F_gradient, curvature), stakes.size)
    scales = pooled_scales(x, curvature, steps, force, pooled_extent(x, of_G))
    first = first_condition(model, x, objective, stakes.size, gradient, scales, goal)

    def second(slope: Blocks) -> Array:
        sizes = typical_size(x, goal.start, eps_of(x))
        condition = SecondCondition(stakes.height, sizes, curvature)
        return _block_residual(view, x, slope, of_G, condition, goal.tol)

    worst, even = first.residuals.worst, tmap(lambda _: mean_curvature, h)
    passes, exact = worst < goal.tol, is_exact_fit(stakes.height, after(worst, h), even, goal.tol)
    failure = only_if(passes & ~exact, second, first.slope, model.scalar(0))
    measured = first._replace(residuals=first.residuals.with_failure(failure))
    return Outcome(measured, passes, of_G, weights)


def weighted_diagonal(view: LowRank, x: Blocks, weights: Tree) -> Blocks:
    """Of J' diag(weights) J, without the cross terms of a factor that appears twice."""
    return view.assembled([factor.jacobian(x).squares(weights) for factor in view.factors])


def _block_residual(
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
    terms = list(map(GramTerm.of, factor.jacobian(x).reaches))
    scale = jnp.sqrt(ratio(diagonal, sum(term.diagonal() for term in terms)))
    return lambda move: scale * sum(term.scaled((scale * move) @ term.gram) for term in terms)
