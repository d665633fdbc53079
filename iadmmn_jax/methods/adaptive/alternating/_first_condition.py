"""The alternating form's own stopping test: the first condition, and whether that is enough."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._scales import Scales, capped_force, dual_norm, pooled_extent, pooled_scales
from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model._low_rank import LowRank
from iadmmn_jax._model._stakes import stakes_at
from iadmmn_jax._stopping._decrease import SecondCondition, is_exact_fit
from iadmmn_jax._stopping._goal import Goal, Residuals
from iadmmn_jax._stopping._gradient import first_condition, typical_size
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    after,
    eps_of,
    largest,
    only_if,
    ratio,
    size,
    tmap,
    total,
)
from iadmmn_jax.methods._base import Record

from ._block_step import penalty_terms
from ._control import Control
from ._loss import Loss, exact_loss, is_sampled
from ._metric import Metric, Ridge
from ._ridges import F_diagonal
from ._second_condition import block_residual

# An entry of G is heavy at this many times the typical curvature. The first condition is trusted
# while the gain that the gradient promises without heavy entries is at most the second number
# times that with them.
_HEAVY, _MOST_RAISE = 30, 100


class Tested(NamedTuple):
    residuals: Residuals
    slope: Blocks
    steps: Blocks
    doubtful: Any  # the residuals may hide a narrow valley


def first_test(
    view: LowRank,
    ridges: tuple[Ridge, ...],
    control: Control,
    goal: Goal,
    record: Record,
    h: Tree,
    rough: Loss,
) -> Tested:
    model, x = view.model, record.point
    loss = exact_loss(view, h) if is_sampled(view) else rough
    multiplier = jax.grad(model.G)(after(loss.slope, h))
    (F, F_gradient), f = jax.value_and_grad(model.F)(x), model.f(x)
    gradient = ot.add(
        F_gradient, view.assembled([f.jacobian(x).pull(multiplier) for f in view.factors])
    )
    parts = F, f, record.objective - F - f

    of_F = F_diagonal(view, x, ridges)
    if view.even and not view.listed:
        of_G = _even_diagonal(view, x, loss.mean_curvature)
    else:
        weights = tmap(jnp.abs, gradient_and_diagonal(model.G, after(largest(gradient), h))[1])
        of_G = _diagonal(view, x, weights)
    curvature = ot.add(of_G, of_F)
    force = loss.slope * jnp.sqrt(ratio(size(model.y_like), loss.mean_curvature, jnp.inf))
    stakes = stakes_at(model, x, h, parts, G_height=force**2 / 2)
    force = capped_force(force + dual_norm(F_gradient, curvature), stakes.size)
    steps = _safe_steps(view, x, ridges, control.beta)
    scales: Scales = pooled_scales(x, curvature, steps, force, pooled_extent(x, of_G))
    residuals, slope, steps = first_condition(
        model, x, record.objective, stakes.size, gradient, scales, goal
    )

    def second(slope: Blocks) -> Array:
        sizes = typical_size(x, goal.start, eps_of(x))
        condition = SecondCondition(stakes.height, sizes, curvature)
        return block_residual(view, x, slope, of_G, condition, goal.tol)

    passes, even = residuals.worst < goal.tol, tmap(lambda _: loss.mean_curvature, h)
    exact = is_exact_fit(stakes.height, after(residuals.worst, h), even, goal.tol)
    residuals = residuals.with_failure(only_if(passes & ~exact, second, slope, model.scalar(0)))
    if view.even:
        return Tested(residuals, slope, steps, jnp.bool_(False))

    def doubt(weights: Tree) -> Array:
        return _has_heavy_entries(view, x, slope, of_G, of_F, weights) | _has_pins(
            view, ridges, of_F
        )

    matters = passes | control.push.is_full
    return Tested(residuals, slope, steps, only_if(matters, doubt, weights, False))


def _diagonal(view: LowRank, x: Blocks, weights: Tree) -> Blocks:
    """Of J' diag(weights) J, without the cross terms of a factor that appears twice."""
    return view.assembled([factor.jacobian(x).squares(weights) for factor in view.factors])


def _even_diagonal(view: LowRank, x: Blocks, weight: Array) -> Blocks:
    return view.assembled([weight * f.jacobian(x).column_norms() for f in view.factors])


def _has_heavy_entries(
    view: LowRank, x: Blocks, slope: Blocks, of_G: Blocks, of_F: Blocks, weights: Tree
) -> Array:
    """A few heavy entries pin their products, and make the gradient around them look small."""
    logs = total(tmap(lambda d: jnp.log(jnp.where(d > 0, d, 1)), weights))
    typical = jnp.exp(ratio(logs, total(tmap(lambda d: (d > 0).astype(d.dtype), weights))))
    light = _diagonal(view, x, tmap(lambda d: jnp.minimum(d, _HEAVY * typical), weights))
    seen = dual_norm(slope, ot.add(light, of_F)) ** 2
    return ~(seen <= _MOST_RAISE * dual_norm(slope, ot.add(of_G, of_F)) ** 2)


def _has_pins(view: LowRank, ridges: tuple[Ridge, ...], of_F: Blocks) -> Any:
    """F pulls at a few entries only. All the others must then move with them, to keep h."""
    if not view.uneven_ridge:
        return False
    bounds = view.assembled([ridge.entries for ridge in ridges])
    return total(tmap(lambda bound, own: bound > _MOST_RAISE * own, bounds, of_F)) > 0


def _safe_steps(view: LowRank, x: Blocks, ridges: tuple[Ridge, ...], beta: Array) -> Blocks:
    """Those at which the block steps leave x alone. Only a term that is not convex needs them."""
    if view.model.terms_convex:
        return view.assembled([1 / beta] * len(ridges))
    metrics = (
        Metric(penalty_terms(factor.jacobian(x), None), ridge, beta)
        for factor, ridge in zip(view.factors, ridges, strict=True)
    )
    return view.assembled([metric.safe_steps() / beta for metric in metrics])
