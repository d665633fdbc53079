"""The estimator's `Problem`: logistic factorization, with biases and graph terms if wanted.

With biases, U has one more column and V one more row, which hold them. The problem then stays two
blocks whose rows share a Gram matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._model._problem import Hints, Problem
from iadmmn_jax._model.low_rank._tiles import Tiles, tiled_loss
from iadmmn_jax._util._trees import Blocks, ratio
from iadmmn_jax.problems._logistic_entries import listed_products
from iadmmn_jax.problems._logistic_mf import WeightedOnes, logistic_loss, ridge

from ._graph import Graph
from ._predictor import with_ones


class Ridges(NamedTuple):
    """How the ridge varies over the rows, the columns, and between factors and biases."""

    row_scales: Any
    column_scales: Any
    of_biases: Any  # two numbers, or None without biases


class Data(NamedTuple):
    labels: Any  # a matrix, one for each of the `entries`, or `Tiles`
    c: Any  # one number, or one for each label
    lambda_d: Any
    lambda_t: Any
    row_graph: Graph | None = None
    column_graph: Graph | None = None
    entries: tuple[Any, Any] | None = None
    trained: tuple[Any, Any] | None = None  # the fitted U and V, when new rows are folded in
    ridges: Ridges | None = None  # None for an even ridge

    # What the tiled form asks for.

    @property
    def tiles(self) -> Tiles:
        return self.labels

    @property
    def entry_loss(self) -> WeightedOnes:
        return WeightedOnes(self.c)

    @property
    def axes(self) -> tuple[Any, ...]:
        return {0: (0,)}, {1: (1,)}

    def ridges_of(self, side: int, width: int) -> tuple[Array, Array]:
        assert self.ridges is not None
        strength = (self.lambda_d, self.lambda_t)[side]
        rows, columns = strength * self.ridges[side], jnp.ones(width)
        if (graph := (self.row_graph, self.column_graph)[side]) is not None:
            rows += graph.weights.sum(1)
        if self.ridges.of_biases is not None:
            columns = columns.at[-1].set(ratio(self.ridges.of_biases[side], strength, 1))
        return rows, columns


def _both(x: Blocks, data: Data) -> Blocks:
    return x if data.trained is None else (x[0], data.trained[1])


def _logits(x: Blocks, data: Data) -> Array:
    U, V = _both(x, data)
    return U @ V if data.entries is None else listed_products(U, V, *data.entries)


def _biased_logits(x: Blocks, data: Data) -> Array:
    return _logits(with_ones(*_both(x, data)), data._replace(trained=None))


def _uneven_ridge(U: Array, V: Array, data: Data, ridges: Ridges) -> Array:
    value: Any = 0.0
    if ridges.of_biases is not None:
        value = ridges.of_biases[0] * U[:, -1] @ U[:, -1] + ridges.of_biases[1] * V[-1] @ V[-1]
        U, V = U[:, :-1], V[:-1]
    value += data.lambda_d * jnp.sum(ridges.row_scales[:, None] * U**2)
    return (value + data.lambda_t * jnp.sum(ridges.column_scales * V**2)) / 2


def _penalty(x: Blocks, data: Data) -> Array:
    U, V = _both(x, data)
    value = ridge((U, V), data) if data.ridges is None else _uneven_ridge(U, V, data, data.ridges)
    if data.row_graph is not None:
        value += data.row_graph.roughness(U, None if data.trained is None else data.trained[0])
    if data.column_graph is not None:
        value += data.column_graph.roughness(V.T)
    return value


def _sides(x: Blocks, data: Data) -> Blocks:
    """The two factors of the logits."""
    assert data.ridges is not None
    return x if data.ridges.of_biases is None else with_ones(*x)


def problem_for(data: Data, biases: bool, mostly_observed: bool = True) -> Problem:
    if isinstance(data.labels, Tiles):
        return Problem(h=_sides, G=tiled_loss, F=_penalty, args=data)
    xp: Any = np if isinstance(data.c, float | np.ndarray) else jnp
    even = mostly_observed and data.ridges is None and np.ndim(data.c) == 0
    L_G = xp.maximum(xp.max(data.c), 1) / 4
    hints = Hints(L_G=L_G, F_convex=True, G_elementwise=True, even_curvature=even or None)
    h = _biased_logits if biases else _logits
    return Problem(h=h, G=logistic_loss, F=_penalty, args=data, hints=hints)
