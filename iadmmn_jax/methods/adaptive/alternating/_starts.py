"""Starts from which block steps would not get far, and how they are mended before the first."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._trees import Blocks, after, fill, probe, ratio, select, size, tmap

from ._loss import Loss, rough_loss
from .steps._metric import Ridge

TINY_STEP = 1e-30  # at this step, a proximal map only projects on its term's domain
_VANISHED = 1e-3  # of the ridge: the loss's curvature along a direction that has shrunk to nothing
_NOISE = 1e-3  # about the share of the loss that the noise adds; far above what a test overlooks


def pulled_in(
    view: LowRank, x: Blocks, objective: Array, loss: Loss, wanted: Array
) -> tuple[Array, Array, Loss]:
    """Halve x for as long as that halves the objective: the factor, and what holds there.

    Far out, a loss is nearly piecewise linear, and no beta suits it.
    """
    model = view.model

    def halve(carry: Any) -> Any:
        factor, value, _ = last = carry[0]
        point = ot.scale(factor / 2, x)
        G = model.G(h := view.h(point))
        there = rough_loss(view, after(G, h))
        nearer = model.F(point) + model.f(point) + G
        gains = (nearer > 0) & (2 * nearer < value)
        return select(gains, (factor / 2, nearer, there), last), gains

    start = (model.scalar(1), objective, loss), wanted
    return lax.while_loop(lambda carry: carry[1], halve, start)[0]


def revived(view: LowRank, loss: Loss, ridges: tuple[Ridge, ...], x: Blocks) -> Blocks:
    """x with a little noise, if its factors have vanished in some direction.

    A solve under a larger ridge leaves them so. That is now a saddle, on which the gradient is too
    small for the stopping test to see it grow.
    """
    if view.model.traced.F is None or not view.multilinear:
        return x
    factor, ridge = view.factors[-1], ridges[-1].columns
    gram = sum(reach.table @ reach.table.T for reach in factor.jacobian(x).reaches)
    margin = loss.mean_curvature * gram - _VANISHED * jnp.diag(ridge)
    vanished = jnp.any(ridge > 0) & ~jnp.isfinite(jnp.linalg.cholesky(margin)[-1, -1])
    energy = _NOISE * loss.slope * ratio(loss.slope, loss.mean_curvature) * size(view.model.y_like)
    curvature = view.assembled(
        [
            loss.mean_curvature * own.jacobian(x).column_norms() + bound.entries
            for own, bound in zip(view.factors, ridges, strict=True)
        ]
    )
    noisy = tmap(
        lambda v, e, d: v + e * jnp.sqrt(ratio(energy / size(x), d)), x, probe(x), curvature
    )
    return select(vanished, view.model.prox_all(noisy, fill(x, TINY_STEP)), x)
