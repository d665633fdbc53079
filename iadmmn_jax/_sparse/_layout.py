"""Order a symmetric pattern as a band with a dense border, and colour its columns."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

NARROW = 32  # up to this width, a block of the band costs more in calls than in arithmetic
_LOOP = 4  # a pass of a loop over the columns costs as much as this much more width
_ALL_DENSE = (
    400  # rows: up to here, pivoting over the whole matrix is worth more than a border saves
)
_FEW_NEIGHBOURS = 4  # a column with no more is never moved to the border
_DRIFTS = 16  # sweeps; more seldom narrow the band
_MOSTLY_FULL = 0.8  # such a band has no better order


class Ordering(NamedTuple):
    order: np.ndarray  # the band's columns in turn, and then the border's
    banded: int  # how many of them are in the band
    width: int  # the farthest that an entry of the band lies from the diagonal

    @property
    def border(self) -> int:
        return len(self.order) - self.banded

    @property
    def band_work(self) -> float:
        """Operations to factor the band."""
        return 8.0 * self.banded * (self.width + _LOOP) ** 2

    @property
    def work(self) -> float:
        across = self.banded * self.border * (8.0 * (self.width + _LOOP) + 2 * self.border)
        return self.band_work + across + self.border**3

    @property
    def entries(self) -> int:
        """Of the matrix and its factors."""
        return self.banded * (7 * (self.width + 1) + 3 * self.border) + 2 * self.border**2


def best_ordering(pattern: Any, split: int) -> Ordering:
    """The cheapest of a few borders: the columns with most entries, or either side of `split`."""
    degrees, size = np.diff(pattern.indptr), pattern.shape[0]
    limits = _FEW_NEIGHBOURS * 2 ** np.arange(np.log2(size))
    borders = [*(degrees > limit for limit in limits), degrees < 0, degrees >= 0]
    borders += [np.arange(size) < split, np.arange(size) >= split]
    distinct = {border.tobytes(): border for border in borders}.values()
    orderings = [_with_border(pattern, border) for border in distinct]
    if size <= _ALL_DENSE:
        orderings = [
            ordering for ordering in orderings if not (ordering.banded and ordering.border)
        ]
    return min(orderings, key=lambda ordering: ordering.work)


def _with_border(pattern: Any, border: np.ndarray) -> Ordering:
    (rest,) = np.nonzero(~border)
    if not len(rest):
        return Ordering(np.arange(len(border)), 0, 0)
    order, width = _as_band(pattern[rest][:, rest])
    return Ordering(np.r_[rest[order], np.nonzero(border)[0]], len(rest), width)


def _as_band(pattern: Any) -> tuple[np.ndarray, int]:
    """The narrowest of some orders, and its width.

    SciPy's Cuthill-McKee starts at a node of least degree. In the middle of a grid that doubles the
    width, so a search from a far corner is tried too. Each node then drifts towards its neighbours.
    """

    def neighbours(order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        position = np.argsort(order)
        places, starts = position[pattern.indices], pattern.indptr[:-1]
        return position, np.minimum.reduceat(places, starts), np.maximum.reduceat(places, starts)

    def width(order: np.ndarray) -> int:
        position, _, last = neighbours(order)
        return int(np.max(last - position))

    first = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    if width(first) <= _LOOP or pattern.nnz > _MOSTLY_FULL * len(first) * width(first):
        return first, width(first)
    searched = first[len(first) // 2, None]
    for _ in range(3):
        searched = breadth_first_order(pattern, searched[-1], return_predecessors=False)
    orders = [min(first, np.r_[searched, first[~np.isin(first, searched)]], key=width)]
    for _ in range(_DRIFTS):
        position, lowest, highest = neighbours(orders[-1])
        orders.append(np.argsort(2 * position + lowest + highest, kind="stable"))
    return (best := min(orders, key=width)), width(best)


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Where the entries of a matrix go. It is part of a compiled program's key, by its identity.

    Columns of one colour share no row of the band, so one product finds all their entries.
    """

    pattern: Any  # symmetric, with its diagonal
    ordering: Ordering

    @functools.cached_property
    def position(self) -> np.ndarray:
        return np.argsort(self.ordering.order)

    @functools.cached_property
    def _band(self) -> Any:
        columns = self.ordering.order[: self.ordering.banded]
        return self.pattern[columns][:, columns]

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """Of the band's columns: each takes the lowest that none of its rows has seen."""
        starts, rows = self._band.indptr.tolist(), self._band.indices.tolist()
        seen, colours = [0] * self.ordering.banded, []  # sets of colours, as bits
        for first, last in itertools.pairwise(starts):
            taken = 0
            for row in rows[first:last]:
                taken |= seen[row]
            lowest_free = ~taken & (taken + 1)
            for row in rows[first:last]:
                seen[row] |= lowest_free
            colours.append(lowest_free.bit_length() - 1)
        return np.array(colours, np.int32)

    @functools.cached_property
    def partners(self) -> np.ndarray:
        """For each colour and each row of the band, the column of its entry; or -1."""
        entries = self._band.tocoo()
        partners = np.full((self.colours.max(initial=-1) + 1, self.ordering.banded), -1, np.int32)
        partners[self.colours[entries.col], entries.row] = entries.col
        return partners

    @functools.cached_property
    def core(self) -> "Core | None":
        """What is left of a wide band without its leaves, if that halves the work."""
        if self.ordering.border or self.ordering.width <= NARROW:
            return None
        is_end = np.diff(self._band.indptr) == 2
        is_leaf = is_end & (self._band @ ~is_end)
        if not is_leaf.any():
            return None
        pattern = self._band[~is_leaf][:, ~is_leaf]
        ordering = _with_border(pattern, np.zeros(pattern.shape[0], bool))
        pays = ordering.work < self.ordering.work / 2
        return Core(is_leaf, Layout(pattern, ordering)) if pays else None


class Core(NamedTuple):
    is_leaf: np.ndarray  # for each column, in the order of the whole
    layout: Layout


def symmetric(pattern: Any) -> Any:
    """With its transpose and its diagonal, in canonical form."""
    whole = (pattern + pattern.T + sparse.eye_array(pattern.shape[0], dtype=bool)).tocsr()
    whole.sort_indices()
    return whole
