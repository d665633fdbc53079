"""Bounds on the curvature of F in each factor, with which the block steps linearise it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._curvature import (
    gradient_and_diagonal,
    hessian_product,
    power_iteration,
    unit_probe,
)
from iadmmn_jax._model.low_rank._factors import Factor
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._trees import Blocks, eps_of, largest, norm, ratio, tmap

from ._loss import Loss
from .steps._metric import Ridge

_MOST_OVERSTATEMENT = 10  # of an unknown's whole curvature; its steps are that many times too short
_MOST_RISE = 10  # of a bound at one check, on the evidence of a secant

Ridges = tuple[Ridge, ...]


def _by_rows(view: LowRank, factor: Factor) -> bool:
    return view.uneven_ridge and bool(factor.rows) and not factor.mixed


def _exact_diagonal(view: LowRank, x: Blocks) -> Blocks:
    return tmap(jnp.abs, gradient_and_diagonal(view.model.F, x)[1])


def F_diagonal(view: LowRank, x: Blocks, ridges: Ridges) -> Blocks:
    """F's curvature in each entry, or a bound on it if F is no ridge."""
    if view.uneven_ridge:
        return _exact_diagonal(view, x)
    return view.assembled([ridge.entries for ridge in ridges])


def _of_ridge(view: LowRank, x: Blocks) -> Ridges:
    diagonal = _exact_diagonal(view, x)
    return tuple(Ridge.above(f.take(diagonal), _by_rows(view, f)) for f in view.factors)


def first(view: LowRank, x: Blocks) -> tuple[Ridges, Blocks]:
    """The bounds before the first check, and the starts of the power iterations."""
    if view.model.F_is_ridge(x):
        return _of_ridge(view, x), ()
    zeros = tuple(Ridge(jnp.zeros(f.width, view.model.dtype)) for f in view.factors)
    return zeros, tuple(unit_probe(factor.take(x)) for factor in view.factors)


def measured(view: LowRank, iterate: Any, now: Any, x: Blocks) -> tuple[Ridges, Blocks]:
    """The same at a check. `now` and `iterate.checked` hold x and F's gradient at the last two."""
    if view.model.F_is_ridge(x):
        return iterate.ridges, ()
    before, ridges, directions = iterate.checked, [], []
    for factor, old, start in zip(view.factors, iterate.ridges, iterate.directions, strict=True):
        product = hessian_product(factor.within(view.model.F, x), factor.take(x))
        local, direction = power_iteration(product, start, 2)
        # The secant finds curvature that the Hessian here does not show.
        distance = norm(factor.take(now.x) - factor.take(before.x))
        difference = norm(factor.take(now.F_gradient) - factor.take(before.F_gradient))
        resolved = distance > eps_of(x) ** 0.5 * norm(factor.take(now.x))
        secant = jnp.where(resolved, ratio(difference, distance), 0)
        secant = jnp.where(jnp.isfinite(secant), secant, jnp.inf)
        ridges.append(
            Ridge(jnp.maximum(local, jnp.minimum(secant, _MOST_RISE * (local + old.columns))))
        )
        directions.append(direction)
    return tuple(ridges), tuple(directions)


def overstated(view: LowRank, x: Blocks, ridges: Ridges, loss: Loss) -> Any:
    """Whether a few stiff entries of a ridge raise the bound so far that the others freeze."""
    if not view.uneven_ridge:
        return False
    diagonal = _exact_diagonal(view, x)

    def excess(factor: Factor, ridge: Ridge) -> Array:
        return ratio(
            ridge.entries,
            factor.take(diagonal) + loss.mean_curvature * factor.jacobian(x).column_norms(),
        )

    return largest(list(map(excess, view.factors, ridges))) > _MOST_OVERSTATEMENT
