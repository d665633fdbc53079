"""Which penalty the next steps take: one number, a product of weights, or G's own curvature."""

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._trees import Tree, only_if
from iadmmn_jax.methods.adaptive.alternating._loss import Loss, under_weights, weights_for
from iadmmn_jax.methods.adaptive.alternating.steps._newton_step import is_narrow

from ._safeguard import Safeguard
from ._tuning import Tuning
from ._weights import Weights, even_weights, towards

_RESTARTS_OF_ADMM = 3  # after this many, the steps stay Newton's


class Penalties:
    """Those that a model's program holds. Which of them runs depends on the data."""

    def __init__(self, view: LowRank) -> None:
        self.view, factors, model = view, view.factors, view.model
        self.has_admm = not view.listed
        self.has_newton = view.listed or (not view.even and model.terms_convex)
        self.switches = self.has_admm and self.has_newton
        # Features average the curvature over many entries, and narrow rows afford Newton steps.
        idle = any(factor.mixed for factor in factors) or all(map(is_narrow, factors))
        separable = all(term is None or term.separable for term in model.terms)
        self.has_weights = self.switches and separable and not idle

    def first_weights(self) -> Weights:
        return even_weights(self.view.model.y_like) if self.has_weights else None

    def weighed(
        self, h: Tree, loss: Loss, old: Weights, afresh: Array, tuning: Tuning
    ) -> tuple[Loss, Weights]:
        """The next weights, which are 1 while the curvature is even, and `loss` under them."""
        if not self.has_weights:
            return loss, None

        def refitted(h: Tree) -> tuple[Loss, Weights]:
            fitted = weights_for(self.view, h, loss, tuning)
            weights = towards(old, fitted, jnp.where(afresh, 1, tuning.weight_move))
            return under_weights(self.view, h, loss, weights), weights

        return only_if(loss.spread > tuning.most_spread, refitted, h, (loss, self.first_weights()))

    def wants_newton(self, loss: Loss, safeguard: Safeguard, tuning: Tuning) -> Array:
        """Where the ADMM has just failed, or fails often, or the curvature does not suit it."""
        failing = (safeguard.failures > 0) | (safeguard.restarts >= _RESTARTS_OF_ADMM)
        if not all(factor.has_separate_rows for factor in self.view.factors):
            return failing  # without a Gram matrix for each row, Newton steps gain little
        return failing | (loss.spread > tuning.most_spread)
