"""One update of one block, under any rule: extrapolate, minimise, and backtrack if need be."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._curvature import unit_probe
from iadmmn_jax._model._model import Model, in_block
from iadmmn_jax._util._trees import Blocks, Tree, fill, leaves, select

from ._block_rules import RULES, Block, Rule
from ._conditions import B_1
from ._linearisation import Linearisation
from ._parts import BlockStructure, Curvature

_MARGIN = 1.25  # kappa over the Lipschitz constant, where the theory needs it to be larger
_FADE = 0.9  # what a step keeps of the constant that backtracking found
_OVERSHOOT, _MOST_RISE = 1.05, 4  # a backtrack aims just past the constant that it needed
_BACKTRACKS = 60


class BlockState(NamedTuple):
    previous: Tree
    eta: Array  # of the last update, in the paper's nearly sufficient decrease
    constant: Array
    direction: Tree  # the warm start of the power iteration


class _Attempt(NamedTuple):
    block: Tree
    eta: Array
    constant: Array
    needed: Array  # the constant that the descent inequality asked for


class BlockUpdate:
    def __init__(self, model: Model, x: Blocks, i: int, rule: str, method: Any) -> None:
        self.rule, self.exact, x = RULES[rule], method.lipschitz == "exact", fill(x, 0)
        curvature = Curvature.of(self.rule.function_of(model, x, i), x[i])
        structure = BlockStructure.of(in_block(model.h, x, i), x[i], model.affine[i])
        self.block = Block(model, i, structure, curvature, method.inner, method.inner_steps)

    def start(self, x: Blocks) -> BlockState:
        model, zero = self.block.model, self.block.model.scalar(0)
        rule = self.rule(self.block, x, fill(model.h_like, 0), zero)
        direction = unit_probe(Linearisation(rule, self.exact).direction_like())
        return BlockState(rule.point, zero, zero, direction)

    def __call__(
        self, x: Blocks, state: BlockState, target: Tree, beta: Array, inertia: Array, first: Array
    ) -> tuple[Tree, BlockState, Array]:
        """The new block, its state, and whether the descent check could be met."""
        rule = self.rule(self.block, x, target, beta)
        linear, block, convex = Linearisation(rule, self.exact), rule.point, _is_convex(rule)
        constant, direction = linear.constant(state.direction, first)
        if not linear.quadratic:
            constant = jnp.maximum(constant, _FADE * state.constant)

        def attempt(constant: Array) -> _Attempt:
            kappa, eta, gamma = _descent_constants(constant, convex)
            alpha = jnp.minimum(inertia, B_1 * jnp.sqrt(state.eta / gamma))
            extrapolated = ot.add_scale(block, alpha, ot.sub(block, state.previous))
            gradient = linear.gradient(extrapolated)
            new = rule.minimise(extrapolated, gradient, kappa)
            if linear.needs_no_check:
                return _Attempt(new, eta, constant, 0 * constant)
            return _Attempt(new, eta, constant, linear.needed_constant(new, extrapolated, gradient))

        last = attempt(constant) if linear.needs_no_check else _backtrack(attempt, block, constant)
        met = last.needed <= last.constant
        new = last.block if linear.needs_no_check else select(met, last.block, block)
        return new, BlockState(block, last.eta, last.constant, direction), met


def _is_convex(rule: Rule) -> Array:
    """Whether the block's problem is convex, so that prop:Lsmooth-strong applies."""
    if not rule.block.structure.affine or not (rule.term is None or rule.term.convex):
        return jnp.bool_(False)
    if rule.block.model.traced.F_convex or rule.F.diagonal is None:
        return jnp.bool_(rule.block.model.traced.F_convex)
    return jnp.all(jnp.stack([jnp.all(d >= 0) for d in leaves(rule.F.diagonal)]))


def _descent_constants(constant: Array, convex: Array) -> tuple[Array, Array, Array]:
    """kappa, eta and gamma: from the paper's Proposition 2, or from its first with nu = 1/2."""
    kappa = jnp.where(convex, constant, _MARGIN * constant)
    eta = jnp.where(convex, kappa / 2, (kappa - constant) / 4)
    gamma = jnp.where(convex, kappa / 2, (kappa + constant) ** 2 / (kappa - constant))
    return kappa, eta, gamma


def _backtrack(attempt: Any, block: Tree, constant: Array) -> _Attempt:
    """Raise the constant until the descent inequality holds."""

    def unmet(carry: tuple[_Attempt, Array]) -> Array:
        last, count = carry
        return (count == 0) | ~(last.needed <= last.constant) & (count < _BACKTRACKS)

    def again(carry: tuple[_Attempt, Array]) -> Any:
        last, count = carry
        highest = _MOST_RISE * last.constant
        raised = jnp.clip(_OVERSHOOT * last.needed, last.constant, highest)
        raised = jnp.where(jnp.isnan(raised), highest, raised)
        return attempt(jnp.where(count == 0, last.constant, raised)), count + 1

    untried = _Attempt(block, constant, constant, constant)
    return lax.while_loop(unmet, again, (untried, jnp.int32(0)))[0]
