"""Solve a block subproblem of the published method that has no closed form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._util._trees import Tree, all_finite, dot, eps_of, norm, select


def _reduction(x: Tree) -> float:
    # The outer steps shrink, so a relative accuracy is enough for the limit to be exact.
    return eps_of(x) ** 0.4


def minimise_smooth(function: Callable[[Tree], Array], x: Tree, optimiser: Any, limit: int) -> Tree:
    """Run an optax optimiser from x. The result is never worse than x, up to rounding."""
    optimiser = optax.with_extra_args_support(optax.lbfgs() if optimiser is None else optimiser)
    first, gradient = jax.value_and_grad(function)(x)
    goal = _reduction(x) * norm(gradient)

    def iterate(carry: Any) -> Any:
        point, value, gradient, state, count, _ = carry
        move, state = optimiser.update(
            gradient, state, point, value=value, grad=gradient, value_fn=function
        )
        state = jax.tree.map(lambda new, old: new.astype(old.dtype), state, carry[3])
        point = optax.apply_updates(point, move)
        value, gradient = jax.value_and_grad(function)(point)
        moving = norm(move) > eps_of(x) * norm(point)
        return point, value, gradient, state, count + 1, moving & (norm(gradient) > goal)

    state = jax.tree.map(jnp.asarray, optimiser.init(x))
    start = (x, first, gradient, state, 0, goal > 0)
    point, value, *_ = lax.while_loop(lambda c: c[5] & (c[4] < limit), iterate, start)
    better = value <= first + 100 * eps_of(x) * jnp.abs(first)
    return select(better & all_finite(point), point, x)


def minimise_composite(
    function: Callable[[Tree], Array],
    x: Tree,
    prox: Callable[[Tree, Array], Tree],
    constant: Array,
    limit: int,
) -> Tree:
    """Proximal gradient steps from x, which optax does not offer, with backtracking."""

    def iterate(carry: Any) -> Any:
        point, gradient, constant, first, count, _ = carry
        trial = prox(ot.add_scale(point, -1 / constant, gradient), 1 / constant)
        move, slope = ot.sub(trial, point), jax.grad(function)(trial)
        length = norm(move)
        accepted = dot(ot.sub(slope, gradient), move) <= 1.001 * constant * length**2
        first = jnp.where(accepted & (first == 0), constant * length, first)
        going = ~accepted | (constant * length > _reduction(x) * first)
        point, gradient = select(accepted, (trial, slope), (point, gradient))
        constant *= jnp.where(accepted, 1, 2)
        return point, gradient, constant, first, count + 1, going & (length > eps_of(x) * norm(x))

    start = (x, jax.grad(function)(x), constant, 0 * constant, 0, True)
    return lax.while_loop(lambda c: c[5] & (c[4] < limit), iterate, start)[0]
