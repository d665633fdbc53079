"""Terms that are sums over entries. A weight or bound is a number, an array or a pytree."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

from iadmmn_jax._util import _checks
from iadmmn_jax._util._trees import Tree, is_complex, total

from ._term import Term, each_leaf, indicator, parameter, real_only, squared, weight_of


def _shrink(v: Array, amount: Array) -> Array:
    return jnp.where(jnp.abs(v) >= amount, v - jnp.sign(v) * amount, 0 * v)


def _box_value(lower: Any, upper: Any, x: Tree) -> Array:
    return indicator(each_leaf(lambda v, lo, hi: (v >= lo) & (v <= hi), x, lower, upper))


def _box_prox(lower: Any, upper: Any, v: Tree, step: Any) -> Tree:
    return each_leaf(optax.projections.projection_box, real_only("box", v), lower, upper)


def box(lower: Any = -np.inf, upper: Any = np.inf) -> Term:
    """The constraint lower <= x <= upper. Convex."""
    lower, upper = parameter(lower), parameter(upper)
    if not _checks.is_traced((lower, upper)):
        widest = max(lower, upper, key=lambda bound: len(jax.tree.leaves(bound)))
        ordered = each_leaf(
            lambda _, lo, hi: (
                np.all(np.less_equal(lo, hi) & np.less(lo, np.inf))
                and np.all(np.greater(hi, -np.inf))
            ),
            widest,
            lower,
            upper,
        )
        if not all(jax.tree.leaves(ordered)):
            raise ValueError("the bounds leave no feasible point: lower must be at most upper")
    return Term(Partial(_box_value, lower, upper), Partial(_box_prox, lower, upper), True, True)


def nonnegative() -> Term:
    """The constraint x >= 0. Convex."""
    return box(0.0, np.inf)


def _point_value(value: Any, x: Tree) -> Array:
    return indicator(each_leaf(lambda v, at: v == at, x, value))


def _point_prox(value: Any, v: Tree, step: Any) -> Tree:
    return each_leaf(lambda z, at: jnp.zeros_like(z) + at, v, value)


def equal_to(value: Any = 0.0) -> Term:
    """The constraint x = value. Convex."""
    value = parameter(value)
    if value is None or not is_complex(value):
        _checks.finite("value", value)
    return Term(Partial(_point_value, value), Partial(_point_prox, value), True, True)


def _elastic_value(l1: Any, l2: Any, x: Tree) -> Array:
    return total(each_leaf(lambda v, a, b: a * jnp.abs(v) + b / 2 * squared(v), x, l1, l2))


def _elastic_prox(l1: Any, l2: Any, v: Tree, step: Any) -> Tree:
    return each_leaf(lambda z, t, a, b: _shrink(z, t * a) / (1 + t * b), v, step, l1, l2)


def elastic_net(l1: Any = 1.0, l2: Any = 1.0) -> Term:
    """The sum of l1 |x| + l2 x^2 / 2. Convex."""
    weights = weight_of("the weight l1", l1), weight_of("the weight l2", l2)
    return Term(Partial(_elastic_value, *weights), Partial(_elastic_prox, *weights), True, True)


def l1(weight: Any = 1.0) -> Term:
    """The sum of weight |x|. Convex."""
    return elastic_net(weight_of("weight", weight), 0.0)


def _sloped_value(left: Any, right: Any, x: Tree) -> Array:
    return total(each_leaf(lambda v, a, b: jnp.where(v < 0, a, b) * v, x, left, right))


def _sloped_prox(left: Any, right: Any, v: Tree, step: Any) -> Tree:
    def entry(z: Array, t: Array, a: Array, b: Array) -> Array:
        return jnp.where(z >= t * b, z - t * b, jnp.where(z <= t * a, z - t * a, 0 * z))

    return each_leaf(entry, real_only("a hinge or pinball loss", v), step, left, right)


def _sloped(left: Any, right: Any) -> Term:
    """The sum of max(left x, right x)."""
    return Term(Partial(_sloped_value, left, right), Partial(_sloped_prox, left, right), True, True)


def hinge(weight: Any = 1.0) -> Term:
    """The sum of weight max(0, x). Convex."""
    return _sloped(0.0, weight_of("weight", weight))


def pinball(quantile: Any, weight: Any = 1.0) -> Term:
    """The sum of weight max(quantile x, (quantile - 1) x). Convex.

    On data minus model, it fits that quantile of the data.
    """
    _checks.share("quantile", quantile)
    quantile, weight = parameter(quantile), weight_of("weight", weight)
    widest = max(quantile, weight, key=lambda part: len(jax.tree.leaves(part)))
    left = each_leaf(lambda _, q, w: w * (q - 1), widest, quantile, weight)
    return _sloped(left, each_leaf(lambda _, q, w: w * q, widest, quantile, weight))


def _l0_value(weight: Any, x: Tree) -> Array:
    return total(each_leaf(lambda v, w: w * (v != 0), x, weight))


def _l0_prox(weight: Any, v: Tree, step: Any) -> Tree:
    return each_leaf(lambda z, t, w: jnp.where(squared(z) > 2 * t * w, z, 0 * z), v, step, weight)


def l0(weight: Any = 1.0) -> Term:
    """The sum of `weight` over the nonzero entries. Not convex."""
    weight = weight_of("weight", weight)
    return Term(Partial(_l0_value, weight), Partial(_l0_prox, weight), False, True)


def _mcp_value(weight: Any, gamma: Any, x: Tree) -> Array:
    def penalty(v: Array, w: Array, g: Array) -> Array:
        capped = jnp.minimum(jnp.abs(v), g * w)
        return w * capped - capped**2 / (2 * g)

    return total(each_leaf(penalty, x, weight, gamma))


def _mcp_prox(weight: Any, gamma: Any, v: Tree, step: Any) -> Tree:
    def threshold(z: Array, t: Array, w: Array, g: Array) -> Array:
        # From step = gamma on, the subproblem is concave inside the knot: a hard threshold.
        firm = _shrink(z, t * w) / jnp.where(t < g, 1 - t / g, jnp.inf)
        return jnp.where(jnp.abs(z) > w * jnp.sqrt(g * jnp.maximum(g, t)), z, firm)

    return each_leaf(threshold, v, step, weight, gamma)


def mcp(weight: Any = 1.0, gamma: Any = 3.0) -> Term:
    """The minimax concave penalty. Not convex.

    It is weight |x| - x^2 / (2 gamma) up to |x| = gamma weight, and constant from there.
    """
    _checks.positive("gamma", gamma)
    settings = weight_of("weight", weight), parameter(gamma)
    return Term(Partial(_mcp_value, *settings), Partial(_mcp_prox, *settings), False, True)
