"""Starts for the models of a table: small random factors, and biases that fit its margins."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._local._irls import minimisers
from iadmmn_jax._util import _checks
from iadmmn_jax._util._trees import Blocks, drawn, ratio

from ._families import Family, LossFunction, family_of
from ._model import Effects, Table, require_memory, total_loss
from ._observations import Observations, observations
from ._sparse import by_rows, stays_sparse

_START_SIZE = 0.1  # of the factors' entries, where the data varies by about 1 on the scale of h
_HOLD = 1e-2  # a ridge, for a bias whose own loss has no minimum
_SAMPLE = 2**22  # entries of a sparse table, from which a loss of the user's own gets its biases


class Margins(NamedTuple):
    """Of the observed entries, each for the rows and for the columns."""

    sums: tuple[Any, Any]
    counts: tuple[Any, Any]
    variance: Any


def low_rank_start(
    key: Array,
    data: Any,
    rank: int,
    loss: str | LossFunction = "squared",
    *,
    weights: Any = None,
    biases: bool = True,
    offset: Any = None,
    row_covariates: Any = None,
    col_covariates: Any = None,
) -> Blocks:
    """A start for `low_rank` with the same options. It reads no entry whose weight is 0."""
    _checks.count("rank", rank)
    family = family_of(loss)
    if stays_sparse(data, weights, offset):
        entries, shape = by_rows(data, family), data.shape
    else:
        entries = observations("data", data, weights, family, 2)
        shape = entries.values.shape
    effects = Effects.of(shape, biases, offset, row_covariates, col_covariates)
    return start_for(key, Table(entries, family, shape, effects=effects), rank)


def start_for(key: Array, table: Table, rank: int) -> Blocks:
    """Its entries are `Observations`, or a sparse matrix."""
    dense = isinstance(table.entries, Observations)
    if not dense:
        require_memory(table, rank)
    if table.family.link is not None:
        margins = _margins(table.entries) if dense else _sparse_margins(table.entries)
        a, b, spread = _linked_biases(table.family, margins, table.effects.offset)
    elif dense:
        (a, b), spread = _fitted_biases(table), 1.0
    else:
        a, b, spread = jnp.zeros(table.shape[0]), _fitted_biases(_sample(table))[1], 1.0
    shapes = table.effects.shapes(*table.shape)
    rest = [{"a": a, "b": b}.get(k, np.zeros(shape, b.dtype)) for k, shape in shapes.items()]
    return *_factors(key, spread, *table.shape, rank), *rest


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _factors(key: Array, spread: Any, m: int, n: int, rank: int) -> tuple[Array, Array]:
    noise = _START_SIZE * spread**0.5 * drawn(jax.random.normal, key, (m + n, rank))
    return noise[:m], noise[m:].T


def _seen(entries: Observations) -> Array:
    seen = jnp.ones_like(entries.values) if entries.weights is None else entries.weights > 0
    return seen.astype(entries.values.dtype)


@jax.jit
def _margins(entries: Observations) -> Margins:
    seen, values = _seen(entries), entries.values
    mean = jnp.sum(seen * values) / jnp.sum(seen)
    sums, counts = ((jnp.sum(v, 1), jnp.sum(v, 0)) for v in (seen * values, seen))
    return Margins(sums, counts, jnp.sum(seen * (values - mean) ** 2) / jnp.sum(seen))


def _sparse_margins(matrix: Any) -> Margins:
    def margins(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        same = type(matrix)((values, matrix.indices, matrix.indptr), matrix.shape)
        return same.sum(1), same.sum(0)

    missing = np.isnan(matrix.data)
    values = np.where(missing, 0.0, matrix.data).astype(float, copy=False)
    sums, (down, across) = margins(values), margins(missing)
    counts = 1.0 * matrix.shape[1] - down, 1.0 * matrix.shape[0] - across
    mean, square = (total / counts[0].sum() for total in (values.sum(), values @ values))
    return Margins(sums, counts, max(square - mean**2, 0.0))


@jax.jit
def _linked_biases(family: Family, margins: Margins, offset: Any) -> tuple[Array, Array, Any]:
    """The columns' hold the level. With them comes how far h must still vary."""
    total, count = jnp.sum(margins.sums[0]), jnp.sum(margins.counts[0])

    def bias(sums: Array, counts: Array, axis: int | None) -> Array:
        assert family.link is not None
        level = family.link(ratio(sums, counts, total / count), jnp.fmax(counts, 1))
        return level if offset is None else level - family.typical(offset, axis)

    a, b = map(bias, margins.sums, margins.counts, (1, 0))
    spread = jnp.where(margins.variance > 0, jnp.sqrt(margins.variance), 1)
    return a - bias(total, count, None), b, spread if family.in_units_of_data else 1.0


def _sample(table: Table) -> Table:
    (m, n), offset = table.shape, table.effects.offset
    rows = slice(None, None, -(-m * n // _SAMPLE))
    entries = observations("data", table.entries[rows], None, table.family, 2)
    effects = Effects(offset=None if offset is None else offset[rows])
    return dataclasses.replace(table, entries=entries, shape=entries.values.shape, effects=effects)


def _fitted_biases(table: Table) -> tuple[Array, Array]:
    """The best of each in turn."""
    a, b = (jnp.zeros(length, table.entries.values.dtype) for length in table.shape)
    offset = 0 if table.effects.offset is None else jnp.asarray(table.effects.offset, a.dtype)

    def objective(a: Array, b: Array) -> Array:
        return total_loss(a[:, None] + b + offset, table) + _HOLD / 2 * (a @ a + b @ b)

    b = minimisers(lambda b: objective(a, b), b)
    return minimisers(lambda a: objective(a, b), a), b


def factorization_start(
    key: Array,
    X: Any,
    rank: int,
    nonnegative: bool = False,
    loss: str | LossFunction = "squared",
    weights: Any = None,
) -> Blocks:
    """Random factors whose product has the size that fits X: (U, V), or one for each axis.

    It takes the data, the loss and the weights of `nmf`, `sparse_mf` and `cp`.
    """
    _checks.count("rank", rank)
    family, axes = family_of(loss, with_kl=True), min(max(np.ndim(X), 2), 3)
    entries = observations("X", X, weights, family, axes)
    dtype = jnp.float32 if getattr(X, "dtype", None) == np.float32 else entries.values.dtype
    seen, values = _seen(entries), entries.values.astype(dtype)
    size = jnp.sqrt(jnp.sum(seen * values**2) / jnp.sum(seen)) if family.in_units_of_data else 1.0
    scale = jnp.asarray(size / (rank if nonnegative else rank**0.5), dtype) ** (1 / values.ndim)
    pairs = zip(jax.random.split(key, values.ndim), values.shape, strict=True)
    draws = [drawn(jax.random.normal, own, (n, rank), dtype) for own, n in pairs]
    factors = [scale * (jnp.abs(draw) if nonnegative else draw) for draw in draws]
    return (factors[0], factors[1].T) if values.ndim == 2 else tuple(factors)
