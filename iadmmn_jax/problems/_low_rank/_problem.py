"""Low-rank models of a table under any loss: PCA, matrix completion, GLM-PCA and their like."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from iadmmn_jax._local._irls import minimisers
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._tracing._closure import as_tree
from iadmmn_jax._util import _checks
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Blocks, dot, drawn, ratio

from ._families import Family, family_of
from ._observations import Observations, observations

LossFunction = Callable[[Array, Array], Array]

_START_SIZE = 0.1  # of the factors' entries, where the data varies by about 1 on the scale of h


class Data(NamedTuple):
    table: Observations
    reg: Any


def _check_shapes(x: Blocks, shape: tuple[int, ...], biases: bool) -> None:
    (m, n), got = shape, jax.tree.map(jnp.shape, x)
    rank = got[0][-1:] if isinstance(got, tuple) and got and isinstance(got[0], tuple) else ()
    if got != ((m, *rank), (*rank, n), (m,), (n,))[: 4 if biases else 2] or not rank:
        wanted = f"(U, V, a, b), of shapes ({m}, r), (r, {n}), ({m},) and ({n},)"
        wanted = wanted if biases else f"(U, V), of shapes ({m}, r) and (r, {n})"
        raise ValueError(f"with biases={biases}, x0 must be {wanted}; low_rank_start gives one")


def _product(x: Blocks, data: Data) -> Array:
    _check_shapes(x, data.table.values.shape, biases=False)
    return x[0] @ x[1]


def _biased_product(x: Blocks, data: Data) -> Array:
    _check_shapes(x, data.table.values.shape, biases=True)
    return x[0] @ x[1] + x[2][:, None] + x[3]


def _total_loss(loss: LossFunction, h: Array, data: Data) -> Array:
    values, weights = data.table
    # Nothing holds h at a missing entry, so its loss there might overflow.
    losses = loss(h if weights is None else jnp.where(weights > 0, h, 0), values)
    if jnp.shape(losses) != h.shape and (weights is not None or jnp.ndim(losses)):
        raise ValueError(
            f"loss must return one value for each entry, so that weights and missing entries can "
            f"count; got shape {jnp.shape(losses)}"
        )
    if weights is not None:
        losses = jnp.where(weights > 0, losses if weights.dtype == bool else weights * losses, 0)
    return jnp.sum(losses)


def _ridge(x: Blocks, data: Data) -> Array:
    return data.reg / 2 * dot(x, x)


def low_rank(
    data: Any,
    loss: str | LossFunction = "squared",
    *,
    reg: Any = 1,
    weights: Any = None,
    biases: bool = True,
) -> Problem:
    """A low-rank model h = U V + a 1' + 1 b' of a table, with x = (U, V, a, b):

        sum over observed entries of  weights loss(h, data)  +  reg |x|^2 / 2

    Args:
        data: An m by n array, masked array, data frame or sparse matrix. NaN or a mask marks a
            missing entry. What a sparse matrix leaves out is 0, and it is made dense.
        loss: "squared" is (h - data)^2 / 2, and "huber" turns linear from a distance of 1. Under
            "logistic", h is the logit of data from 0 to 1. Under "poisson" and "negative_binomial",
            it is the logarithm of the mean count mu; the variance of the second is mu + mu^2 / 10.
            These three are half the deviance. Or a function of (h, data) that gives each entry's
            loss.
        reg: The ridge on the factors and the biases.
        weights: Of the entries, in any shape that broadcasts to the data's.
        biases: If false, x = (U, V).

    >>> import iadmmn_jax as ia, jax, numpy as np
    >>> table = np.outer([1.0, 2, 3, 4], [1, 2, 3, 4, 5])
    >>> table[1, 2] = np.nan
    >>> start = ia.problems.low_rank_start(jax.random.key(0), table, rank=1, biases=False)
    >>> solution = ia.solve(ia.problems.low_rank(table, reg=0.001, biases=False), start)
    >>> round(float(solution.y[1, 2]), 2)
    6.0
    """
    family = family_of(loss)
    _checks.scalar("reg", reg)
    _checks.nonnegative("reg", reg)
    _checks.choice("biases", biases, (False, True))
    return Problem(
        h=_biased_product if biases else _product,
        G=Partial(_total_loss, as_tree(family.loss)),
        F=_ridge,
        args=Data(observations(data, weights, family), _checks.as_number(reg)),
    )


def low_rank_start(
    key: Array, data: Any, rank: int, loss: str | LossFunction = "squared", *, biases: bool = True
) -> Blocks:
    """A start for `low_rank`: small random factors, and biases that fit the table's margins."""
    _checks.count("rank", rank)
    _checks.choice("biases", biases, (False, True))
    family = family_of(loss)
    table = observations(data, None, family)
    if family.link is None:
        (a, b), spread = _fitted_biases(table, family.loss), 1.0
    else:
        a, b, spread = _linked_margins(family, table)
    m, n = table.values.shape
    noise = (
        _START_SIZE * spread**0.5 * drawn(jax.random.normal, key, (m + n, rank), table.values.dtype)
    )
    return (noise[:m], noise[m:].T, a, b)[: 4 if biases else 2]


@functools.partial(jax.jit, static_argnums=0)
def _linked_margins(family: Family, table: Observations) -> tuple[Array, Array, Any]:
    """The biases, which share the overall mean; and how far h must still vary."""
    assert family.link is not None
    values = table.values
    seen = jnp.ones_like(values) if table.weights is None else table.weights.astype(values.dtype)
    overall = jnp.sum(seen * values) / jnp.sum(seen)

    def margin(axis: int | None) -> Array:
        count = jnp.sum(seen, axis)
        return family.link(ratio(jnp.sum(seen * values, axis), count, overall), jnp.fmax(count, 1))

    a, b = margin(1) - margin(None) / 2, margin(0) - margin(None) / 2
    spread = jnp.sqrt(jnp.sum(seen * (values - overall) ** 2) / jnp.sum(seen))
    return a, b, jnp.where(spread > 0, spread, 1) if family.in_units_of_data else 1.0


def _fitted_biases(table: Observations, loss: LossFunction) -> tuple[Array, Array]:
    """The best of each in turn. The ridge holds one whose loss has no minimum."""
    data = Data(table, 1e-2)
    a, b = (jnp.zeros(length, table.values.dtype) for length in table.values.shape)

    def objective(a: Array, b: Array) -> Array:
        return _total_loss(loss, a[:, None] + b, data) + _ridge((a, b), data)

    a = minimisers(lambda a: objective(a, b), a)
    return a, minimisers(lambda b: objective(a, b), b)


def principal_factors(U: Any, V: Any) -> tuple[Array, Array]:
    """The same product U V, from orthogonal columns of U and rows of V, by falling size.

    A column and its row have the same norm, the root of a singular value of U V. The entry of
    largest size in each column of U is positive.

    >>> import iadmmn_jax as ia, numpy as np
    >>> U, V = ia.problems.principal_factors(np.eye(2), np.diag([-1.0, -4.0]))
    >>> U.round(3).tolist()[1], V.round(3).tolist()[0][1]
    ([2.0, 0.0], -2.0)
    """
    if np.ndim(U) != 2 or np.ndim(V) != 2 or np.shape(U)[1] != np.shape(V)[0]:
        raise ValueError(f"U must be m by r, and V r by n; got {np.shape(U)} and {np.shape(V)}")
    with full_precision():
        (left, of_U), (right, of_V) = jnp.linalg.qr(jnp.asarray(U)), jnp.linalg.qr(jnp.asarray(V).T)
        turn, values, other = jnp.linalg.svd(of_U @ of_V.T, full_matrices=False)
        left, right = left @ turn, right @ other.T
    peaks = jnp.take_along_axis(left, jnp.argmax(jnp.abs(left), 0)[None], 0)
    scales = jnp.where(peaks < 0, -1, 1) * jnp.sqrt(values)
    idle = (0, 0), (0, np.shape(U)[1] - len(values))  # a rank above m or n leaves zeros
    return jnp.pad(left * scales, idle), jnp.pad(right * scales, idle).T
