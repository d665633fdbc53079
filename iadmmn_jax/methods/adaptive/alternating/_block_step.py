"""The block step of the alternating form: fit h to a target, in the rows' shared Gram metric."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._proximal_descent import bounded_descent, proximal_descent
from iadmmn_jax._model._curvature import BlockForm
from iadmmn_jax._model._model import Reduced, in_block
from iadmmn_jax._util._linalg import inverse
from iadmmn_jax._util._trees import Blocks, Tree, eps_of, fill, only_if, select

# Proximal steps on a block with a term. More would solve for a target that is about to move.
CONVEX_STEPS, NONCONVEX_STEPS = 10, 15
_CHEAP_GRAM = 32  # up to this order, a product with the Gram matrix costs less than avoiding it


class Fit(NamedTuple):
    """What the block steps of one sweep share."""

    target: Tree
    beta: Array
    stretch: Any  # a block moves this many times as far as to its minimiser
    precise: Any  # the residual is small enough for rounding to matter


def metric_of(gram: Array, beta: Array, kappa: Array) -> Array:
    # The ridge keeps the matrix definite for rank-deficient factors, and moves no fixed point.
    shift = 10 * eps_of(gram) * len(gram) ** 0.5 * gram + kappa / beta
    return gram + jnp.where(jnp.eye(len(gram), dtype=bool), jnp.where(shift > 0, shift, 1), 0)


def safe_steps(metric: Array) -> Array:
    """The inverse of a diagonal matrix that bounds `metric` (Gershgorin, after scaling)."""
    root = jnp.sqrt(jnp.diagonal(metric))
    return 1 / (root * (jnp.abs(metric) @ (1 / root)))


def block_step(model: Reduced, form: BlockForm, x: Blocks, i: int, kappa: Array, fit: Fit) -> Tree:
    """As in the paper's Remark 2: the penalty stays exact, and F is linearised with kappa."""
    h, block, term, beta = in_block(model.h, x, i), x[i], model.terms[i], fit.beta
    gram = form.gram(h, block)
    metric = metric_of(gram, beta, kappa)
    F_gradient = ot.scale(1 / beta, jax.grad(in_block(model.F, x, i))(block))
    if term is None and form.linear and len(gram) > _CHEAP_GRAM:
        # Solving for the block itself saves a product. Solving for its move keeps the inverse's
        # rounding out of the limit, so that takes over near the end.
        shift = form.spread(jnp.diagonal(metric - gram), block)
        right = ot.sub(jax.vjp(h, block)[1](fit.target)[0], F_gradient)
        right = select(fit.precise, right, ot.add(right, ot.mul(shift, block)))
        right = only_if(fit.precise, lambda g: ot.sub(right, form.multiply(g, block)), gram, right)
        base = select(fit.precise, fill(block, 0), block)
        return ot.add_scale(block, fit.stretch, ot.sub(form.multiply(inverse(metric), right), base))
    gradient = ot.add(form.penalty_gradient(h, block, fit.target, gram), F_gradient)
    if term is None:
        return ot.add_scale(block, -fit.stretch, form.multiply(inverse(metric), gradient))
    # With a convex term, any proximal step under twice the metric's own still descends.
    stretch = fit.stretch if term.convex else 1
    subproblem = (
        lambda move: form.multiply(metric, move),
        ot.scale(stretch, gradient),
        block,
        lambda point, steps: model.prox(i, point, ot.scale(stretch / beta, steps)),
        model.steps_for(i, form.spread(safe_steps(metric), block)),
    )
    if term.convex:
        return bounded_descent(*subproblem, CONVEX_STEPS)
    return proximal_descent(*subproblem, limit=NONCONVEX_STEPS, reduction=0.1)[0]
