"""The three block rules of the published method. Each is made anew for one update of one block.

Each minimises  f_i + kept + <grad linearised(extrapolated), .> + kappa / 2 |. - extrapolated|^2:

    rule              in the paper     linearised        kept exact
    "surrogate"       Proposition 3    the penalty       a surrogate of F
    "linearized"      Remark 1         penalty and F     nothing
    "exact_penalty"   Remark 2         F                 the penalty

Here kappa includes the factor beta that the paper writes apart in the first rule.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._curvature import hessian_product, power_iteration
from iadmmn_jax._model._model import Model, in_block
from iadmmn_jax._util._trees import Blocks, Tree, dot, fill

from ._parts import BlockStructure, Curvature, Penalty, Smooth
from ._subproblem import minimise_composite, minimise_smooth


class Block(NamedTuple):
    """What is known of block i while tracing."""

    model: Model
    i: int
    structure: BlockStructure
    F_curvature: Curvature  # of F, or of the surrogate where the rule takes one
    inner: Any
    inner_steps: int


class Rule(abc.ABC):
    """`target` is -(B y + omega / beta), so the penalty is beta |h - target|^2 / 2."""

    def __init__(self, block: Block, x: Blocks, target: Tree, beta: Array) -> None:
        self.block, self.point, self.term = block, x[block.i], block.model.terms[block.i]
        self.penalty = Penalty(block.model, block.structure, x, block.i, target, beta)
        self.F = Smooth(self.function_of(block.model, x, block.i), self.point, block.F_curvature)

    @staticmethod
    def function_of(model: Model, x: Blocks, i: int) -> Callable[[Tree], Array]:
        """What stands for F in this rule."""
        return in_block(model.F, x, i)

    @property
    @abc.abstractmethod
    def linearised(self) -> tuple[Penalty | None, Smooth | None]:
        """Which of the penalty and F this rule linearises."""

    @abc.abstractmethod
    def minimise(self, extrapolated: Tree, gradient: Tree, kappa: Array) -> Tree:
        """The new block, given the linearised part's gradient at `extrapolated`."""

    def _prox(self, point: Tree, steps: Tree) -> Tree:
        return self.block.model.prox(self.block.i, point, steps)

    def _by_inner_solver(
        self, kept: Callable[[Tree], Array], extrapolated: Tree, gradient: Tree, kappa: Array
    ) -> Tree:
        def smooth(point: Tree) -> Array:
            move = ot.sub(point, extrapolated)
            return kept(point) + dot(gradient, move) + kappa / 2 * dot(move, move)

        if self.term is None:
            return minimise_smooth(smooth, self.point, self.block.inner, self.block.inner_steps)
        product = hessian_product(smooth, self.point)
        constant = jnp.maximum(power_iteration(product, fill(self.point, 1), 3)[0], kappa)
        return minimise_composite(smooth, self.point, self._prox, constant, self.block.inner_steps)


class Surrogate(Rule):
    """Proposition 3. A diagonal quadratic surrogate needs only one proximal step."""

    @staticmethod
    def function_of(model: Model, x: Blocks, i: int) -> Callable[[Tree], Array]:
        surrogates, args = model.traced.surrogates, model.traced.args
        if surrogates is None:
            return in_block(model.F, x, i)
        return lambda point: surrogates[i](point, x, args)

    @property
    def linearised(self) -> tuple[Penalty | None, Smooth | None]:
        return self.penalty, None

    def minimise(self, extrapolated: Tree, gradient: Tree, kappa: Array) -> Tree:
        if self.F.diagonal is None or not (self.term is None or self.term.separable):
            return self._by_inner_solver(self.F.value, extrapolated, gradient, kappa)
        steps = jax.tree.map(lambda d: 1 / (kappa + d), self.F.diagonal)
        slope = ot.add(gradient, self.F.gradient(extrapolated))
        return self._prox(ot.sub(extrapolated, ot.mul(steps, slope)), steps)


class Linearized(Rule):
    """Remark 1: one proximal gradient step."""

    @property
    def linearised(self) -> tuple[Penalty | None, Smooth | None]:
        return self.penalty, self.F

    def minimise(self, extrapolated: Tree, gradient: Tree, kappa: Array) -> Tree:
        return self._prox(ot.add_scale(extrapolated, -1 / kappa, gradient), 1 / kappa)


class ExactPenalty(Rule):
    """Remark 2."""

    @property
    def linearised(self) -> tuple[Penalty | None, Smooth | None]:
        return None, self.F

    def minimise(self, extrapolated: Tree, gradient: Tree, kappa: Array) -> Tree:
        return self._by_inner_solver(self.penalty.value, extrapolated, gradient, kappa)


RULES: dict[str, type[Rule]] = {
    "surrogate": Surrogate,
    "linearized": Linearized,
    "exact_penalty": ExactPenalty,
}
