"""J'J in one factor: a Gram matrix that its rows share."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._linalg import along

from ._jacobian import Reach


class GramTerm(NamedTuple):
    """What one path from the factor to h adds to that matrix."""

    gram: Array
    mixers: dict[int, Array]  # the Gram matrix of the features that mix an axis of rows
    axes: int  # of rows

    @classmethod
    def of(cls, reach: Reach) -> "GramTerm":
        links = reach.path.links
        mixers = {k: v.mixer.T @ v.mixer for k, v in enumerate(links) if v.mixer is not None}
        return cls(reach.table @ reach.table.T, mixers, len(links))

    def diagonal(self) -> Array:
        """Of the whole matrix, in a shape that broadcasts to the factor."""
        rows = (jnp.diagonal(m).reshape(-1, *[1] * (self.axes - k)) for k, m in self.mixers.items())
        return math.prod(rows) * jnp.diagonal(self.gram)

    def scaled(self, rows: Array) -> Array:
        for axis, mixer in self.mixers.items():
            rows = along(mixer, rows, axis)
        return rows
