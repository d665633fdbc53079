"""Factorizations with no biases: nonnegative, sparse, and the CP decomposition of a tensor.

In each, NaN or a mask marks a missing entry of X, and `loss` and `weights` are as for `low_rank`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from iadmmn_jax import prox
from iadmmn_jax._model._problem import Hints, Problem
from iadmmn_jax._util import _checks
from iadmmn_jax._util._trees import Blocks

from ._low_rank._families import LossFunction, family_of
from ._low_rank._model import Table, outer_products, product, ridge, ridge_of, total_loss
from ._low_rank._observations import observations

Loss = str | LossFunction


def _ridge_on_first(x: Blocks, table: Table) -> Array:
    return table.reg / 2 * jnp.sum(x[0] ** 2)


def _table(X: Any, reg: Any, loss: Loss, weights: Any, axes: int, with_kl: bool = False) -> Table:
    entries = observations("X", X, weights, family := family_of(loss, with_kl), axes)
    return Table(entries, family, entries.values.shape, ridge_of("reg", reg))


def _hints(loss: Loss, weights: Any) -> Hints:
    return Hints(
        1.0 if loss == "squared" and weights is None else None, surrogate="F", F_convex=True
    )


def nmf(X: Any, reg: Any = 0.0, loss: Loss = "squared", weights: Any = None) -> Problem:
    """x = (U, V), both nonnegative:  sum weights loss(U V, X) + reg (|U|^2 + |V|^2) / 2.

    The loss may also be "kl", the Kullback-Leibler divergence X log(X / U V) - X + U V.
    """
    table, terms = _table(X, reg, loss, weights, 2, with_kl=True), (prox.nonnegative(),) * 2
    return Problem(product, total_loss, ridge, terms, args=table, hints=_hints(loss, weights))


def sparse_mf(
    X: Any, weight: Any, reg: Any = 1.0, loss: Loss = "squared", weights: Any = None
) -> Problem:
    """x = (U, V), with V sparse:  sum weights loss(U V, X) + reg |U|^2 / 2 + weight sum |V|.

    The ridge on U keeps V from shrinking at U's expense.
    """
    _checks.positive("reg", reg)
    table, terms = _table(X, reg, loss, weights, 2), (None, prox.l1(weight))
    return Problem(
        product, total_loss, _ridge_on_first, terms, args=table, hints=_hints(loss, weights)
    )


def cp(
    X: Any, reg: Any = 0.0, nonnegative: bool = False, loss: Loss = "squared", weights: Any = None
) -> Problem:
    """x = (A, B, C, ...), with r columns for each of three or more axes:

    sum weights loss(sum_r A_r o B_r o C_r o ..., X) + reg |x|^2 / 2
    """
    table = _table(X, reg, loss, weights, 3, with_kl=nonnegative)
    terms = (prox.nonnegative(),) * len(table.shape) if nonnegative else None
    return Problem(
        outer_products, total_loss, ridge, terms, args=table, hints=_hints(loss, weights)
    )
