"""Balance two factors: U R and V R^-T have the same product, but not the same ridge.

Block steps find the best R only at the rate of the ridge over the loss's curvature, so under a
weak ridge they crawl. With P and Q the tables of derivatives that multiply V and U, the moves P E
and -Q E' leave h alone to first order, for any small matrix E. That includes trading a column's
mean against the other side's biases. In the same way an intercept trades with the biases' means.
"""

import itertools

import jax
import jax.numpy as jnp
from jax import Array

from iadmmn_jax._local.solvers._conjugate_gradients import fixed_cg
from iadmmn_jax._model.low_rank._factors import Factor
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._trees import Blocks, ratio

from .steps._metric import Ridge

_ITERATIONS = 8  # of conjugate gradients for E
_SHARE = 0.5  # of the move: R and its inverse both bend it, which doubles the ridge's curvature
_ROWS_A_COLUMN = 4  # with fewer, those iterations cost as much as the steps that they save


def has_gauge(view: LowRank) -> bool:
    """Whether h is one product of two factors, whose rows are its rows and its columns."""
    pair = [factor for factor in view.factors if factor.rows]
    if len(pair) != 2 or view.model.traced.F is None or not view.multilinear:
        return False
    if any(view.terms(f) or f.mixed or len(f.rows) != 1 or len(f.routes) != 1 for f in pair):
        return False
    tables = [
        jax.eval_shape(lambda x, f=f: f.jacobian(x).reaches[0].table, view.like) for f in pair
    ]
    matched = [table.shape[1] for table in tables] == [pair[1].rows[0], pair[0].rows[0]]
    tall = pair[0].rows[0] + pair[1].rows[0] >= _ROWS_A_COLUMN * (pair[0].width + pair[1].width)
    return matched and tall and pair[0].routes[0][0] == pair[1].routes[0][0]


def balanced(view: LowRank, x: Blocks, ridges: tuple[Ridge, ...]) -> Blocks:
    """x after one Newton step on F along those moves."""
    (left, right), (of_left, of_right) = view.factors[-2:], ridges[-2:]
    Q, P = (factor.jacobian(x).reaches[0].table.T for factor in (left, right))

    def gram(table: Array, ridge: Ridge) -> Array:
        return table.T @ (table if ridge.rows is None else ridge.rows * table)

    of_P, of_Q = gram(P, of_left), gram(Q, of_right)

    def product(E: Array) -> Array:
        return of_P @ E * of_left.columns + of_right.columns[:, None] * E @ of_Q

    slope = jax.grad(view.model.F)(x)
    gradient = P.T @ left.take(slope) - right.take(slope).T @ Q
    diagonal = jnp.outer(jnp.diagonal(of_P), of_left.columns)
    diagonal += jnp.outer(of_right.columns, jnp.diagonal(of_Q))
    E = _SHARE * fixed_cg(product, gradient, lambda r: ratio(r, diagonal), _ITERATIONS)
    return right.put(left.put(x, left.take(x) + P @ E), right.take(x) - Q @ E.T)


def centred(view: LowRank, x: Blocks, ridges: tuple[Ridge, ...]) -> Blocks:
    """x after each intercept has taken from each set of biases the constant that lowers F most."""
    if not view.model.F_is_ridge(view.like):
        return x
    free = [
        (factor, ridge)
        for factor, ridge in zip(view.factors, ridges, strict=True)
        if len(factor.routes) == 1 and not factor.mixed and not view.terms(factor)
    ]
    for (intercept, of_intercept), (factor, ridge) in itertools.product(free, free):
        if intercept.rows or not factor.rows or intercept.routes[0][0] != factor.routes[0][0]:
            continue
        up, down = _adding_one(intercept, x), _adding_one(factor, x)
        slope = jax.grad(view.model.F)(x)
        gain = jnp.sum(factor.take(slope) * down) - jnp.sum(intercept.take(slope) * up)
        curvature = jnp.sum(ridge.entries * down**2) + jnp.sum(of_intercept.entries * up**2)
        constant = jnp.where(jnp.any(up) & jnp.any(down), ratio(gain, curvature), 0)
        x = intercept.put(x, intercept.take(x) + constant * up)
        x = factor.put(x, factor.take(x) - constant * down)
    return x


def _adding_one(factor: Factor, x: Blocks) -> Array:
    """A move of one column that adds 1 to every entry of h; 0 if no column is such a bias."""
    table = factor.jacobian(x).reaches[0].table
    level = jnp.where(jnp.all(table == table[:, :1], 1), table[:, 0], 0)
    chosen = jnp.arange(factor.width) == jnp.argmax(jnp.abs(level))
    move = jnp.where(chosen, ratio(level, level**2), 0)
    return jnp.broadcast_to(move, (*factor.rows, factor.width))
