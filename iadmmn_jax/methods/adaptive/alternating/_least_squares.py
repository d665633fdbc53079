"""The alternating form where G is a plain sum of squares, so that the target never moves.

With beta at G's curvature, y - omega / beta is the minimiser of G after every step. The y and
multiplier steps are then left out, and a step never forms h(x).
"""

from typing import Any

import jax
from jax import Array
from optax import tree as ot

from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._trees import Blocks, Tree, fill

from ._alternating import Alternating, Iterate
from .control._control import Control


def has_fixed_target(view: LowRank) -> bool:
    """Whether every block step descends whatever beta is, so that the safeguard can leave it."""
    model, exact = view.model, all(factor.overlap == 1 for factor in view.factors)
    plain = view.even and exact and not view.listed and model.terms_convex
    return plain and model.G_curvature is not None and model.F_is_ridge(view.like)


class LeastSquares(Alternating):
    def __init__(self, view: LowRank) -> None:
        super().__init__(view)
        model = view.model
        self.beta = model.scalar(model.G_curvature)
        self.target = ot.scale(-1 / self.beta, jax.grad(model.G)(fill(model.y_like, 0)))

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        iterate = super().start(x, None, None)
        return iterate._replace(split=iterate.split._replace(y=None, target=None))

    def step(self, iterate: Iterate, steps: Array, precision: Any = None) -> Iterate:
        return iterate._replace(x=self._sweep(iterate, ot.cast(self.target, precision), steps))

    def _settle(self, control: Control) -> Control:
        return control._replace(penalty=control.penalty._replace(beta=self.beta))
