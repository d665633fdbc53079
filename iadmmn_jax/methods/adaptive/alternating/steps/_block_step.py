"""The block step of the ADMM: fit h to a target, in the metric that a factor's rows share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local.solvers._proximal_descent import bounded_descent, proximal_descent
from iadmmn_jax._model.low_rank._factors import Factor
from iadmmn_jax._model.low_rank._grams import GramTerm
from iadmmn_jax._model.low_rank._jacobian import Jacobian
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._linalg import inverse
from iadmmn_jax._util._trees import Blocks, Tree, cheap_if, dtype_of, eps_of, select
from iadmmn_jax.methods.adaptive.alternating.control._weights import Weights, entrywise

from ._metric import Bases, Metric, Ridge

# Proximal steps on a block with a term. More would solve for a target that is about to move.
CONVEX_STEPS, NONCONVEX_STEPS = 10, 15
_CHEAP_GRAM = 32  # up to this order, a product with the Gram matrix costs less than avoiding it


class Fit(NamedTuple):
    """What the block steps of one sweep share."""

    target: Tree  # times the weights; products of its size are in its precision
    weights: Weights
    beta: Array
    relaxation: Any  # a block moves this many times as far as to its minimiser
    precise: Any  # the residual is small enough for rounding to matter


def penalty_terms(jacobian: Jacobian, weights: Weights) -> list[GramTerm]:
    return [GramTerm.of(reach, weights) for reach in jacobian.reaches]


def bases_at(view: LowRank, x: Blocks, ridges: tuple[Ridge, ...]) -> tuple[Bases, ...]:
    """Eigendecompositions are too dear for each step, so these serve up to the next check."""

    def of(factor: Factor, ridge: Ridge) -> Bases:
        if not factor.mixed or view.terms(factor):
            return {}
        return Metric(penalty_terms(factor.jacobian(x), None), ridge, 1).eigenvectors()

    return tuple(map(of, view.factors, ridges))


def block_step(
    view: LowRank, factor: Factor, x: Blocks, ridge: Ridge, bases: Bases, fit: Fit
) -> Array:
    """As in the paper's Remark 2: the penalty stays exact, and F is linearised with `ridge`."""
    block, jacobian = factor.take(x), factor.jacobian(x)
    terms = penalty_terms(jacobian, fit.weights)
    # At a minimum the multiplier is as large as the ridge, and bends h by as much again in U U'.
    metric = Metric(terms, ridge, fit.beta / factor.overlap)
    F_gradient = jax.grad(factor.within(view.model.F, x))(block) / fit.beta
    plain = fit.weights is None and factor.has_separate_rows and not factor.shifted
    if plain and ridge.rows is None and factor.width > _CHEAP_GRAM and not view.terms(factor):
        return _wide_step(metric, block, jacobian.pull(fit.target) - F_gradient, fit)
    gradient = _penalty_gradient(view, factor, x, jacobian, terms, fit) + F_gradient
    if view.terms(factor):
        relaxation = fit.relaxation / factor.overlap
        return _proximal_step(
            view, factor, block, gradient, metric, fit._replace(relaxation=relaxation)
        )
    move = metric.solve(gradient, bases)
    if factor.overlap > 1:
        move = _without_overlap(factor, block, move, metric)
    return block - fit.relaxation * move


def _penalty_gradient(
    view: LowRank, factor: Factor, x: Blocks, jacobian: Jacobian, terms: list[GramTerm], fit: Fit
) -> Array:
    """Of the weighted |h - target|^2 / 2. Where the Gram matrix tells it, h is not evaluated."""
    offsets = factor.offsets(x) if factor.shifted else []
    if factor.overlap > 1 or offsets is None:
        h = view.h(x, dtype_of(fit.target))
        misfit = ot.sub(ot.mul(entrywise(fit.weights, h), h), fit.target)
        return jacobian.pull(ot.cast(misfit, dtype_of(fit.target)))
    images = [factor.take(x) @ term.gram for term in terms]
    for k, offset in enumerate(offsets):
        images[k] += terms[k].weighted_table @ offset[0]
    return sum(map(GramTerm.scaled, terms, images), -jacobian.pull(fit.target))


def _wide_step(metric: Metric, block: Array, right: Array, fit: Fit) -> Array:
    """Solving for the block itself saves a product.

    Solving for its move keeps the inverse's rounding out of the limit, so that takes over near the
    end.
    """
    right = select(fit.precise, right, right + metric.shift() * block)
    right = cheap_if(fit.precise, lambda gram: right - block @ gram, metric.whole.gram, right)
    return block + fit.relaxation * (metric.solve(right, {}) - select(fit.precise, 0.0, block))


def _proximal_step(
    view: LowRank, factor: Factor, block: Array, gradient: Array, metric: Metric, fit: Fit
) -> Array:
    convex = all(term.convex for term in view.terms(factor))
    # With a convex term, any proximal step under twice the metric's own still descends.
    relaxation = fit.relaxation if convex else 1 / factor.overlap
    subproblem = (
        metric.multiply,
        relaxation * gradient,
        block,
        lambda point, steps: view.prox(factor, point, relaxation / fit.beta * steps),
        view.steps_for(factor, metric.safe_steps()),
    )
    if convex:
        return bounded_descent(*subproblem, CONVEX_STEPS)
    return proximal_descent(*subproblem, limit=NONCONVEX_STEPS, reduction=0.1)[0]


def _without_overlap(factor: Factor, block: Array, move: Array, metric: Metric) -> Array:
    """In U U', the two paths add up along the columns of U, so there the move is halved.

    That is the Gauss-Newton step. A column of ones stands for the biases.
    """
    if factor.mixed or len(factor.rows) != 1:
        return move / factor.overlap
    span = jnp.pad(block, ((0, 0), (0, 1)), constant_values=1)
    weighted = metric.whole.scaled(span)
    gram = weighted.T @ span
    shift = eps_of(gram) ** 0.5 * jnp.diagonal(gram)
    inside = span @ (inverse(gram + jnp.diag(jnp.where(shift > 0, shift, 1))) @ (weighted.T @ move))
    return move - (1 - 1 / factor.overlap) * inside
