"""Balance two factors: U R and V R^-T have the same product, but not the same ridge.

Block steps find the best R only at the rate of the ridge over the loss's curvature, so under a
weak ridge they crawl. With P and Q the tables of derivatives that multiply V and U, the moves P E
and -Q E' leave h alone to first order, for any small matrix E. That includes trading a column's
mean against the other side's biases.
"""

import jax
import jax.numpy as jnp
from jax import Array

from iadmmn_jax._local._conjugate_gradients import fixed_cg
from iadmmn_jax._model._low_rank import LowRank
from iadmmn_jax._util._trees import Blocks, ratio

from ._metric import Ridge

_ITERATIONS = 8  # of conjugate gradients for E
_SHARE = 0.5  # of the move: R and its inverse both bend it, which doubles the ridge's curvature
_ROWS_A_COLUMN = 4  # with fewer, those iterations cost as much as the steps that they save


def has_gauge(view: LowRank) -> bool:
    """Whether h is one product of two factors, whose rows are its rows and its columns."""
    pair = [factor for factor in view.factors if factor.rows]
    if len(pair) != 2 or view.model.bound.F is None or not view.multilinear:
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
