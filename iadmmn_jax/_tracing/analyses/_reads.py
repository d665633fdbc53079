"""Boolean matrices with a row for each entry of an array, which lists the inputs that it reads.

None stands for an array that reads nothing.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

Reads = Any  # a `scipy.sparse.csr_array`
Shape = Sequence[int]

_MOST_ENTRIES = 2**24  # of one matrix, or one array: float32 counts exactly up to here


class TooDenseError(Exception):
    """A pattern has too many entries to be worth holding."""


def _fits(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise TooDenseError


def count(reads: Reads | None) -> int:
    return 0 if reads is None else int(reads.nnz)


def union(parts: Sequence[Reads | None]) -> Reads | None:
    present = [part for part in parts if part is not None]
    return functools.reduce(lambda a, b: a + b, present) if present else None


def taken(reads: Reads, rows: np.ndarray) -> Reads:
    _fits(np.diff(reads.indptr)[rows].sum())
    return reads[rows.ravel()]


def collected(reads: Reads, targets: np.ndarray, size: int) -> Reads:
    """Row k goes into row `targets[k]` of the result, unless that is negative."""
    (rows,) = np.nonzero(targets >= 0)
    ones = np.ones(len(rows), bool)
    return sparse.csr_array((ones, (targets[rows], rows)), shape=(size, len(targets))) @ reads


def pooled(reads: Reads) -> Reads:
    return collected(reads, np.zeros(reads.shape[0], int), 1)


def _origins(small: Shape, large: Shape) -> np.ndarray:
    return np.broadcast_to(np.arange(math.prod(small)).reshape(small), large)


def spread(reads: Reads | None, small: Shape, large: Shape) -> Reads | None:
    """As NumPy broadcasts."""
    same = reads is None or math.prod(small) == math.prod(large)
    return reads if same else taken(reads, _origins(small, large))


def _without(shape: Shape, axes: Shape) -> Shape:
    return [1 if k in axes else n for k, n in enumerate(shape)]


def reduced(reads: Reads, shape: Shape, axes: Shape) -> Reads:
    small = _without(shape, axes)
    return collected(reads, _origins(small, shape).ravel(), math.prod(small))


def mixed(reads: Reads, shape: Shape, axes: Shape) -> Reads:
    """Each entry reads all that any entry in line with it along the axes did."""
    return spread(reduced(reads, shape, axes), _without(shape, axes), shape)


class _Stack:
    def __init__(self, parts: list[Reads]) -> None:
        nothing = sparse.csr_array((1, parts[0].shape[1]), dtype=bool)
        self.rows = sparse.vstack([nothing, *parts], format="csr")

    def __getitem__(self, labels: np.ndarray) -> Reads:
        return taken(self.rows, labels)


def labelled(sources: list[Reads | None], shapes: list[Any]) -> tuple[_Stack, list[np.ndarray]]:
    """A number for each entry of the arrays, and the rows by those numbers. Row 0 is empty."""
    labels, first = [], 1
    for reads, shape in zip(sources, shapes, strict=True):
        size = math.prod(shape)
        _fits(size)
        numbers = np.zeros(size) if reads is None else np.arange(first, first + size)
        labels.append(numbers.astype(np.int32).reshape(shape))
        first += 0 if reads is None else size
    return _Stack([reads for reads in sources if reads is not None]), labels


def float_labels(shape: Shape) -> np.ndarray:
    """From 1, for an operation that takes only floats."""
    _fits(math.prod(shape))
    return np.arange(1, math.prod(shape) + 1, dtype=np.float32).reshape(shape)
