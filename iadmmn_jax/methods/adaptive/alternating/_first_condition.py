"""The alternating form's own stopping test: factor by factor, and whether that is enough."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._scales import dual_norm
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._stopping._by_factors import Known, by_factors, weighted_diagonal
from iadmmn_jax._stopping._goal import Goal, Residuals
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    only_if,
    ratio,
    tmap,
    total,
)
from iadmmn_jax.methods._base import Record

from ._loss import Loss, exact_loss, is_sampled
from ._ridges import F_diagonal
from .control._control import Control
from .steps._block_step import penalty_terms
from .steps._metric import Metric, Ridge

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
    x, of_F = record.point, F_diagonal(view, record.point, ridges)
    loss = exact_loss(view, h) if is_sampled(view) else rough
    known = Known(x, record.objective, h, loss.slope, loss.mean_curvature, of_F)
    safe_steps = _safe_steps(view, x, ridges, control.beta)
    (residuals, slope, steps), passes, of_G, weights = by_factors(view, known, safe_steps, goal)
    if view.even:
        return Tested(residuals, slope, steps, jnp.bool_(False))

    def doubt(weights: Tree) -> Array:
        return _has_heavy_entries(view, x, slope, of_G, of_F, weights) | _has_pins(
            view, ridges, of_F
        )

    matters = passes | control.extrapolation.is_full
    return Tested(residuals, slope, steps, only_if(matters, doubt, weights, False))


def _has_heavy_entries(
    view: LowRank, x: Blocks, slope: Blocks, of_G: Blocks, of_F: Blocks, weights: Tree
) -> Array:
    """A few heavy entries pin their products, and make the gradient around them look small."""
    logs = total(tmap(lambda d: jnp.log(jnp.where(d > 0, d, 1)), weights))
    typical = jnp.exp(ratio(logs, total(tmap(lambda d: (d > 0).astype(d.dtype), weights))))
    light = weighted_diagonal(view, x, tmap(lambda d: jnp.minimum(d, _HEAVY * typical), weights))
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
