"""What the joint form carries from step to step."""

from typing import NamedTuple

from jax import Array
from optax import tree as ot

from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
)

from ._matrix_free import Diagonals
from ._quadratic import Hessian


class Iterate(NamedTuple):
    x: Blocks
    hessian: Hessian
    damping: Array
    growth: Array  # the factor on the damping at the next refusal
    scale: Blocks  # the damping of each entry, per unit of `damping`
    most_curvature: Blocks  # that each entry has had
    stiffness: Array  # of the inner proximal steps
    mistrust: Array  # the last model's error, over the decrease that it promised
    residual: Array  # the first condition's, at the last check
    noise: Array  # measured in the objective
    refuted: Array  # the decrease that an undamped step from x promised in vain, or -1
    steep: Blocks  # entries that have met an infinite slope
    factor: Array  # on the objective, in all of the above
    minimisers: Tree  # of the entries of G, for its chords; or None
    diagonals: Diagonals | None  # None where the model is a matrix
    trials: Array

    def magnified(self, factor: Array) -> "Iterate":
        change = factor / self.factor
        return self._replace(
            hessian=self.hessian._replace(beta=self.hessian.beta / change),
            scale=ot.scale(change, self.scale),
            most_curvature=ot.scale(change, self.most_curvature),
            noise=change * self.noise,
            factor=factor,
            diagonals=self.diagonals and self.diagonals.magnified(change),
        )
