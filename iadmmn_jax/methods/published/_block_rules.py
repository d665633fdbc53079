"""The three block rules of the published method.

Each minimises  f_i + kept + <grad linearised(extrapolated), .> + kappa / 2 |. - extrapolated|^2:

    rule              equation                linearised        kept exact
    "surrogate"       eq:xi_update_nosmooth   the penalty       a surrogate of F
    "linearized"      eq:xi_update            penalty and F     nothing
    "exact_penalty"   eq:xi_update_2          F                 the penalty

"The penalty" is <h, omega + beta B y> + beta |h|^2 / 2. The paper keeps its first term exact in
every rule. Linearising it changes nothing where h is affine in the block; elsewhere the descent
check covers it. Here kappa includes the factor beta that eq:xi_update_nosmooth writes apart.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._curvature import (
    gradient_and_diagonal,
    hessian_product,
    power_iteration,
    spectral_norm,
)
from iadmmn_jax._model._model import Model, in_block
from iadmmn_jax._tracing import _structure
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    dot,
    eps_of,
    fill,
    leaves,
    norm,
    ratio,
    select,
    size,
    tmap,
    when,
)

from ._conditions import B_1
from ._subproblem import minimise_composite, minimise_smooth

RULES = ("surrogate", "linearized", "exact_penalty")
_MARGIN = 1.25  # kappa over the Lipschitz constant, where the theory needs it to be larger
_BACKTRACKS = 60
_SMALL = 12  # an exact spectral norm of this order costs no more than a power iteration


class BlockState(NamedTuple):
    previous: Tree
    eta: Array  # of the last update, in the paper's NSDP_1
    constant: Array
    direction: Tree  # the warm start of the power iteration


class Settings(NamedTuple):
    rule: str
    exact: bool
    inner: Any
    inner_steps: int


class BlockRule:
    """The update of block i."""

    def __init__(self, model: Model, x: Blocks, i: int, settings: Settings) -> None:
        self.model, self.i, self.settings, self.rule = model, i, settings, settings.rule
        x, term = fill(x, 0), model.terms[i]
        self.form = model.block_form(x, i)
        self.may_be_tight = self.form.affine and (term is None or term.convex)
        F = self._surrogate(x) if self.rule == "surrogate" else in_block(model.F, x, i)
        self.F_quadratic = _structure.degree(F, x[i]).high <= 2
        self.F_diagonal = self.F_quadratic and _structure.has_diagonal_hessian(F, x[i])
        self.linearises_F = self.rule != "surrogate" and model.bound.F is not None
        self.linearises_h = self.rule != "exact_penalty"

    def _surrogate(self, x: Blocks) -> Any:
        bound = self.model.bound
        if bound.surrogates is None:
            return in_block(self.model.F, x, self.i)
        return lambda block: bound.surrogates[self.i](block, x, bound.args)  # type: ignore[index]

    def direction_like(self, block: Tree) -> Tree:
        """What the power iteration runs on: one row, where the rows share their curvature."""
        if not self._iterates_on_gram:
            return block
        leaf = leaves(block)[0]
        return jnp.zeros(leaf.size // leaf.shape[self.form.axis], leaf.dtype)

    @property
    def _iterates_on_gram(self) -> bool:
        separate = self.F_diagonal or not self.linearises_F
        return self.linearises_h and self.form.axis is not None and separate

    def update(
        self, x: Blocks, state: BlockState, target: Tree, beta: Array, inertia: Array, first: Array
    ) -> tuple[Tree, BlockState, Array]:
        """The new block, its state, and whether the descent check could be met.

        `target` is -(B y + omega / beta), so the penalty is beta |h - target|^2 / 2.
        """
        problem = _Subproblem(self, x, target, beta)
        constant, direction = problem.constant(state.direction, first)
        if not problem.quadratic:  # let what backtracking found fade, and not vanish
            constant = jnp.maximum(constant, 0.9 * state.constant)
        tight = problem.tight()

        def attempt(constant: Array) -> tuple[Tree, Array, Array, Array]:
            kappa = jnp.where(tight, constant, _MARGIN * constant)
            # gamma <= B_1 eta, from prop:Lsmooth-strong or from prop:NSDP-titan with nu = 1/2.
            eta = jnp.where(tight, kappa / 2, (kappa - constant) / 4)
            gamma = jnp.where(tight, kappa / 2, (kappa + constant) ** 2 / (kappa - constant))
            alpha = jnp.minimum(inertia, B_1 * jnp.sqrt(state.eta / gamma))
            block = x[self.i]
            extrapolated = ot.add_scale(block, alpha, ot.sub(block, state.previous))
            new, needed = problem.solve(extrapolated, kappa)
            return new, eta, constant, needed

        def unmet(carry: Any) -> Array:
            (_, _, constant, needed), count = carry
            return (count == 0) | ~(needed <= constant) & (count < _BACKTRACKS)

        def backtrack(carry: Any) -> Any:
            (_, _, constant, needed), count = carry
            raised = jnp.clip(1.05 * needed, constant, 4 * constant)
            raised = jnp.where(jnp.isnan(raised), 4 * constant, raised)
            return attempt(jnp.where(count == 0, constant, raised)), count + 1

        if problem.certain:
            new, eta, constant, needed = attempt(constant)
        else:
            start = ((x[self.i], constant, constant, constant), 0)
            new, eta, constant, needed = lax.while_loop(unmet, backtrack, start)[0]
        met = needed <= constant
        new = new if problem.certain else select(met, new, x[self.i])
        return new, BlockState(x[self.i], eta, constant, direction), met


class _Subproblem:
    """One block update, for any extrapolated point and kappa."""

    def __init__(self, rule: BlockRule, x: Blocks, target: Tree, beta: Array) -> None:
        model, i, form = rule.model, rule.i, rule.form
        self.rule, self.x, self.block, self.target, self.beta = rule, x, x[i], target, beta
        self.h, self.F = in_block(model.h, x, i), in_block(model.F, x, i)
        self.surrogate = rule._surrogate(x)
        self.gram: Any = None if form.axis is None else form.gram(self.h, self.block)
        self.quadratic = (form.affine or not rule.linearises_h) and (
            rule.F_quadratic or not rule.linearises_F
        )
        self.hinted = model.bound.block_constants is not None and form.affine and rule.linearises_h
        self.exact = rule.settings.exact or size(rule.direction_like(self.block)) <= _SMALL
        separate = rule.F_diagonal or not rule.linearises_F
        self.certain = self.quadratic and (self.exact or (self.hinted and separate))
        if rule.F_diagonal:
            kept = self.surrogate if rule.rule == "surrogate" else self.F
            self.diagonal = gradient_and_diagonal(kept, self.block)[1]

    def tight(self) -> Array:
        """Whether the block's problem is convex, so that prop:Lsmooth-strong applies."""
        rule = self.rule
        if not rule.may_be_tight or rule.model.bound.F_convex or not rule.F_diagonal:
            return jnp.bool_(rule.may_be_tight and rule.model.bound.F_convex)
        return jnp.all(jnp.stack([jnp.all(d >= 0) for d in leaves(self.diagonal)]))

    def _penalty(self, block: Tree) -> Array:
        misfit = ot.sub(self.h(block), self.target)
        return self.beta / 2 * dot(misfit, misfit)

    def _linearised(self, block: Tree) -> Array:
        value = self.F(block) if self.rule.linearises_F else self.rule.model.scalar(0)
        return value + self._penalty(block) if self.rule.linearises_h else value

    def _gradient(self, block: Tree) -> Tree:
        gradient = jax.grad(self.F)(block) if self.rule.linearises_F else fill(block, 0)
        if not self.rule.linearises_h:
            return gradient
        penalty = self.rule.form.penalty_gradient(self.h, block, self.target, self.gram)
        return ot.add_scale(gradient, self.beta, penalty)

    def _hessian(self, move: Tree) -> Tree:
        return jax.jvp(self._gradient, (self.block,), (move,))[1]

    def constant(self, direction: Tree, first: Array) -> tuple[Array, Tree]:
        """The Lipschitz constant of the linearised part's gradient, or a lower estimate."""
        rule, bound = self.rule, self.rule.model.bound
        product: Any = self._hessian
        scale: Any = 1.0
        shift: Any = 0.0
        split = rule._iterates_on_gram or (self.hinted and self.certain)
        if split and rule.linearises_F:
            shift = jnp.max(jnp.stack([jnp.max(jnp.abs(d)) for d in leaves(self.diagonal)]))
        if rule._iterates_on_gram:
            product, scale = self.gram.__matmul__, self.beta
        if self.hinted and split:
            value, scale = bound.block_constants[rule.i](self.x, bound.args), self.beta  # type: ignore[index]
        elif self.exact:
            value = spectral_norm(product, direction)
        else:
            direction = when(first, lambda d: power_iteration(product, d, 20)[1], direction)
            value, direction = power_iteration(product, direction, 3 if split else 1)
        # The theory needs a positive eta even where the linearised part is flat.
        floor = self.beta * (eps_of(direction) if rule.linearises_h else 1e-3)
        return jnp.maximum(jnp.nan_to_num(scale * value + shift), floor), direction

    def solve(self, extrapolated: Tree, kappa: Array) -> tuple[Tree, Array]:
        """The new block, and the least constant with which the descent inequality holds."""
        gradient = self._gradient(extrapolated)
        new = self._minimise(extrapolated, gradient, kappa)
        if self.certain:
            return new, 0 * kappa
        move = ot.sub(new, extrapolated)
        if self.quadratic:
            needed = ratio(dot(move, self._hessian(move)), dot(move, move))
            needed *= 1 - 100 * eps_of(move)
            if self.rule.F_diagonal or not self.rule.linearises_F:
                return new, needed
        else:
            needed = self._gap(new, extrapolated, gradient, 1)
        return new, jnp.maximum(needed, self._gap(self.block, extrapolated, gradient, -1))

    def _gap(self, point: Tree, base: Tree, gradient: Tree, side: int) -> Array:
        """The curvature by which `point` lies above (1) or below (-1) the tangent at `base`."""
        move, value, start = ot.sub(point, base), self._linearised(point), self._linearised(base)
        sizes = jnp.abs(value) + jnp.abs(start) + norm(gradient) * norm(base)
        if self.rule.linearises_h:
            sizes += jnp.sqrt(2 * self.beta * self._penalty(base)) * norm(self.target)
        gap = side * (value - start - dot(gradient, move)) - 10 * eps_of(move) * sizes
        return jnp.where(jnp.isfinite(value), ratio(2 * gap, dot(move, move)), jnp.inf)

    def _minimise(self, extrapolated: Tree, gradient: Tree, kappa: Array) -> Tree:
        rule, model = self.rule, self.rule.model
        term = model.terms[rule.i]
        if rule.rule == "linearized":
            return model.prox(rule.i, ot.add_scale(extrapolated, -1 / kappa, gradient), 1 / kappa)
        if rule.rule == "surrogate" and rule.F_diagonal and (term is None or term.separable):
            steps = tmap(lambda d: 1 / (kappa + d), self.diagonal)
            slope = ot.add(gradient, jax.grad(self.surrogate)(extrapolated))
            return model.prox(rule.i, ot.sub(extrapolated, ot.mul(steps, slope)), steps)

        kept = self.surrogate if rule.rule == "surrogate" else self._penalty

        def smooth(block: Tree) -> Array:
            move = ot.sub(block, extrapolated)
            return kept(block) + dot(gradient, move) + kappa / 2 * dot(move, move)

        settings = rule.settings
        if term is None:
            return minimise_smooth(smooth, self.block, settings.inner, settings.inner_steps)
        product = hessian_product(smooth, self.block)
        constant = jnp.maximum(power_iteration(product, fill(self.block, 1), 3)[0], kappa)
        return minimise_composite(
            smooth,
            self.block,
            lambda v, t: model.prox(rule.i, v, t),
            constant,
            settings.inner_steps,
        )
