"""Similarity graphs, after NRLMF (Liu, Wu, Miao, Zhao and Li, PLOS Comput. Biol. 2016)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from iadmmn_jax._util import _checks
from iadmmn_jax.tables._table import Labels

from ._inputs import aligned

_DECAY = 0.7  # the weight of each neighbour against the one before it


class Graph(NamedTuple):
    """Each node's nearest neighbours, and the weight of each link."""

    neighbors: Any
    weights: Any

    def roughness(self, factors: Array, anchors: Array | None = None) -> Array:
        """tr(U' L U) / 2 for the graph's Laplacian L. The links may lead to other `anchors`."""
        ends = (factors if anchors is None else anchors)[self.neighbors]
        return jnp.sum(self.weights[..., None] * (factors[:, None] - ends) ** 2) / 4


def as_similarity(
    name: str, similarity: Any, rows: Labels, columns: Labels, shape: tuple[int, int]
) -> np.ndarray | None:
    """The matrix in the order of the data. It is matched by label if both have labels."""
    if similarity is None:
        return None
    if isinstance(similarity, pd.DataFrame):
        if rows is None and rows is columns and set(similarity.index) == set(similarity.columns):
            columns = similarity.index.tolist()
        similarity = aligned(name, similarity, rows, columns)
    similarity = np.asarray(similarity.toarray() if sparse.issparse(similarity) else similarity)
    if similarity.shape != shape:
        raise ValueError(f"{name} has shape {similarity.shape}, but the data needs {shape}")
    _checks.nonnegative(name, similarity)
    return similarity.astype(float)


def nearest(similarity: np.ndarray, count: int, allowed: Any = True) -> Graph:
    """Each row's `count` most similar columns among the `allowed`, the nearest first."""
    scores = np.where(allowed, similarity, 0)
    neighbors = np.argsort(-scores, axis=1, kind="stable")[:, :count]
    weights = np.take_along_axis(scores, neighbors, 1)
    return Graph(neighbors.astype(np.int32), weights * _DECAY ** np.arange(weights.shape[1]))


def laplacian_graph(similarity: np.ndarray | None, count: int, strength: float) -> Graph | None:
    if similarity is None or strength == 0:
        return None
    graph = nearest(similarity, count, ~np.eye(len(similarity), dtype=bool))
    return graph._replace(weights=strength * graph.weights)


def borrow(factors: np.ndarray, known: np.ndarray, graph: Graph, lenders: np.ndarray) -> np.ndarray:
    """Give each node with no `known` interaction the weighted mean of its neighbours' factors.

    A node with no similar neighbour keeps its own.
    """
    total = graph.weights.sum(1, keepdims=True)
    mean = np.einsum("ik,ikr->ir", graph.weights, lenders[graph.neighbors])
    mean /= np.where(total > 0, total, 1)
    return np.where((known[:, None] == 0) & (total > 0), mean, factors).astype(factors.dtype)


def fill_in(
    factors: np.ndarray, known: np.ndarray, similarity: np.ndarray | None, count: int
) -> np.ndarray:
    if similarity is None:
        return factors
    return borrow(factors, known, nearest(similarity, count, known > 0), factors)
