"""Balance two factors: U R and V R^-T have the same product, but not the same ridge.

The metric takes such a move for as stiff as any other, so under a weak ridge the steps would crawl.
With P and Q the tables of derivatives that multiply V and U, the moves P E and -Q E' leave h alone
to first order, for any small matrix E. That includes trading a column's mean against the other
side's biases.
"""

import jax
import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._conjugate_gradients import fixed_cg
from iadmmn_jax._util._linalg import diagonal_of
from iadmmn_jax._util._trees import Blocks, ratio
from iadmmn_jax.methods.adaptive.secant._local import F_curvature

_ITERATIONS = 8  # of conjugate gradients for E
_ROWS_A_COLUMN = 4  # with fewer, those iterations cost as much as the steps that they save
_SHARE = 0.5  # of the move: R and its inverse both bend it, which doubles the ridge's curvature


def has_gauge(view: LowRank) -> bool:
    """Whether h is one product of two factors, whose rows are its rows and its columns."""
    pair = [factor for factor in view.factors if factor.rows]
    if len(pair) != 2 or view.model.traced.F is None or not view.multilinear:
        return False
    if any(view.terms(f) or f.mixed or len(f.rows) != 1 or len(f.routes) != 1 for f in pair):
        return False
    if not (view.model.F_elementwise(view.like) or view.model.F_is_centred_ridge(view.like)):
        return False
    tables = [
        jax.eval_shape(lambda x, f=f: f.jacobian(x).reaches[0].table, view.like) for f in pair
    ]
    matched = [table.shape[1] for table in tables] == [pair[1].rows[0], pair[0].rows[0]]
    tall = pair[0].rows[0] + pair[1].rows[0] >= _ROWS_A_COLUMN * (pair[0].width + pair[1].width)
    return matched and tall and pair[0].routes[0][0] == pair[1].routes[0][0]


def balanced(view: LowRank, x: Blocks) -> Blocks:
    """x after one Newton step on F along those moves.

    It takes them by the midpoint rule, as what they do to h in second order can outweigh the ridge.
    """
    left, right = pair = view.factors[-2:]
    slope, ridge = jax.grad(view.model.F)(x), F_curvature(view.model, x)

    def tables(x: Blocks) -> list[Array]:
        return [factor.jacobian(x).reaches[0].table for factor in pair]

    def weighed(table: Array, ridge: Array) -> tuple[Array, Array]:
        """For a ridge that is a number for each row times one for each column."""
        rows = jnp.mean(ridge, 1)
        return (table * rows) @ table.T, ratio(jnp.sum(ridge, 0), jnp.sum(rows))

    Q, P = tables(x)
    (of_P, of_left), (of_Q, of_right) = weighed(P, left.take(ridge)), weighed(Q, right.take(ridge))

    def product(E: Array) -> Array:
        return of_P @ E * of_left + of_right[:, None] * E @ of_Q

    gradient = P @ left.take(slope) - right.take(slope).T @ Q.T
    scaling = ratio(1, diagonal_of(of_P)[:, None] * of_left + of_right[:, None] * diagonal_of(of_Q))
    E = _SHARE * fixed_cg(product, gradient, lambda residual: scaling * residual, _ITERATIONS)

    def moved(derivatives: list[Array], E: Array) -> Blocks:
        Q, P = derivatives
        return right.put(left.put(x, left.take(x) + P.T @ E), right.take(x) - Q.T @ E.T)

    return moved(tables(moved([Q, P], E / 2)), E)
