"""The estimator's `Problem`: logistic factorization, with biases and graph terms if wanted.

With biases, U has one more column and V one more row, which hold them. Both forms then stay two
blocks whose rows share a Gram matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._model._problem import Hints, Problem
from iadmmn_jax._util._trees import Blocks
from iadmmn_jax.problems._logistic_entries import listed_products
from iadmmn_jax.problems._logistic_mf import logistic_loss, ridge

from ._graph import Graph
from ._predictor import with_ones


class Data(NamedTuple):
    labels: Any  # a matrix, or one for each of the `entries`
    c: Any
    lambda_d: Any
    lambda_t: Any
    row_graph: Graph | None = None
    column_graph: Graph | None = None
    entries: tuple[Any, Any] | None = None
    trained: tuple[Any, Any] | None = None  # the fitted U and V, when new rows are folded in


def _both(x: Blocks, data: Data) -> Blocks:
    return x if data.trained is None else (x[0], data.trained[1])


def _logits(x: Blocks, data: Data) -> Array:
    U, V = _both(x, data)
    return U @ V if data.entries is None else listed_products(U, V, *data.entries)


def _biased_logits(x: Blocks, data: Data) -> Array:
    return _logits(with_ones(*_both(x, data)), data._replace(trained=None))


def _penalty(x: Blocks, data: Data) -> Array:
    U, V = _both(x, data)
    value = ridge((U, V), data)
    if data.row_graph is not None:
        value += data.row_graph.roughness(U, None if data.trained is None else data.trained[0])
    if data.column_graph is not None:
        value += data.column_graph.roughness(V.T)
    return value


def problem_for(data: Data, biases: bool) -> Problem:
    xp: Any = np if isinstance(data.c, float) else jnp
    hints = Hints(
        L_G=xp.maximum(data.c, 1) / 4, F_convex=True, G_elementwise=True, even_curvature=True
    )
    h = _biased_logits if biases else _logits
    return Problem(h=h, G=logistic_loss, F=_penalty, args=data, hints=hints)
