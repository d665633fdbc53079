"""The one model of a table: a loss of each entry of a product of factors, and a ridge."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._model._problem import Problem
from iadmmn_jax._model.low_rank._tiles import Tiles, tiled_loss
from iadmmn_jax._util import _arrays, _checks, _memory
from iadmmn_jax._util._trees import Blocks, dot

from ._families import Family, LossFunction, family_of
from ._observations import Observations, broadcastable, observations
from ._sparse import as_tiles, stays_sparse

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Effects:
    """What h has beside the product of its factors."""

    biases: bool = dataclasses.field(default=False, metadata=_STATIC)
    offset: Any = None  # with two axes
    of_rows: Any = None  # the covariates A
    of_columns: Any = None  # D

    @classmethod
    def of(cls, shape: tuple[int, ...], biases: bool, offset: Any, A: Any, D: Any) -> "Effects":
        _checks.choice("biases", biases, (False, True))
        if offset is not None:
            offset = broadcastable("offset", offset, shape)
            _checks.finite("offset", offset)
            offset = offset.reshape((1,) * (2 - offset.ndim) + offset.shape)
        A = _covariates("row_covariates", A, shape[0], "row")
        return cls(bool(biases), offset, A, _covariates("col_covariates", D, shape[1], "column"))

    def shapes(self, m: int, n: int) -> dict[str, tuple[int, ...]]:
        """Of the blocks of x that follow U and V."""
        shapes: dict[str, tuple[int, ...]] = {"a": (m,), "b": (n,)} if self.biases else {}
        if self.of_rows is not None:
            shapes["C"] = self.of_rows.shape[1], n
        if self.of_columns is not None:
            shapes["E"] = m, self.of_columns.shape[1]
        return shapes


def _covariates(name: str, values: Any, count: int, each: str) -> Any:
    if values is None:
        return None
    array = _arrays.take_floats(name, values)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or len(array) != count or not array.size:
        raise ValueError(
            f"{name} must have shape ({count}, p), with a row for each {each} of the data; got "
            f"shape {array.shape}"
        )
    _checks.finite(name, array)
    return array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """The `args` of such a problem."""

    entries: Any  # `Observations`, or `Tiles`
    family: Family
    shape: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    reg: Any = 0.0
    bias_reg: Any = None
    effects: Effects = Effects()
    used: Any = None  # 1 for each column of U that counts, so that one program serves every rank

    def named(self, x: Blocks) -> dict[str, Array]:
        (m, n), got = self.shape, jax.tree.map(jnp.shape, x)
        rank = got[0][-1:] if isinstance(got, tuple) and got and isinstance(got[0], tuple) else ()
        shapes = {"U": (m, *rank), "V": (*rank, n), **self.effects.shapes(m, n)}
        if got != tuple(shapes.values()) or not rank:
            wanted = ", ".join(map(str, [f"({m}, r)", f"(r, {n})", *list(shapes.values())[2:]]))
            raise ValueError(
                f"for this table and these options, x0 must be ({', '.join(shapes)}), of shapes "
                f"{wanted}; the problem's start function gives one from the same options"
            )
        return dict(zip(shapes, x, strict=True))

    # What the tiled form asks for.

    @property
    def tiles(self) -> Tiles:
        return self.entries

    @property
    def entry_loss(self) -> Family:
        return self.family

    @property
    def axes(self) -> tuple[dict[int, tuple[int]], ...]:
        names = ["U", "V", *self.effects.shapes(*self.shape)]
        sides = {"U": 0, "a": 0, "E": 0}, {"V": 1, "b": 0, "C": 1}
        return tuple({k: (own[v],) for k, v in enumerate(names) if v in own} for own in sides)

    def ridges_of(self, side: int, width: int) -> tuple[Array, Array]:
        covariates = (self.effects.of_columns, self.effects.of_rows)[side]
        rank = width - self.effects.biases - (0 if covariates is None else covariates.shape[1])
        return jnp.ones(self.shape[side]), jnp.where(
            np.arange(width) < rank, self.reg, self.bias_reg
        )


def _factors(blocks: dict[str, Array], table: Table) -> tuple[list[Array], list[Array]]:
    """The columns of one side of the product, and the rows of the other."""
    effects = table.effects
    left, right = [blocks["U"] if table.used is None else blocks["U"] * table.used], [blocks["V"]]
    if effects.of_rows is not None:
        left, right = [*left, effects.of_rows], [*right, blocks["C"]]
    if effects.of_columns is not None:
        left, right = [*left, blocks["E"]], [*right, effects.of_columns.T]
    return left, right


def product(x: Blocks, table: Table) -> Array:
    left, right = _factors(blocks := table.named(x), table)
    h = jnp.concatenate(left, 1) @ jnp.concatenate(right)
    h = h + blocks["a"][:, None] + blocks["b"] if table.effects.biases else h
    return h if table.effects.offset is None else h + table.effects.offset


def _sides(x: Blocks, table: Table) -> tuple[Array, Array]:
    """Two arrays with that product, which is too large to form."""
    (m, n), (left, right) = table.shape, _factors(blocks := table.named(x), table)
    require_memory(table, len(blocks["V"]))
    added = [blocks["a"][:, None], blocks["b"][None]] if table.effects.biases else []
    for vector in added + [table.effects.offset] * (table.effects.offset is not None):
        down = vector.shape[1] == 1
        left.append(jnp.broadcast_to(vector, (m, 1)) if down else jnp.ones((m, 1), vector.dtype))
        right.append(jnp.ones((1, n), vector.dtype) if down else vector)
    return jnp.concatenate(left, 1), jnp.concatenate(right)


def require_memory(table: Table, rank: int) -> None:
    """For a table in tiles."""
    (m, n), itemsize = table.shape, jnp.result_type(float).itemsize
    needed = _memory.tiled_bytes(0, 0, m, n, rank + 2, itemsize)
    _memory.require(
        needed, _memory.available(), f"a fit of {m:,} by {n:,} at rank {rank}", "lower it"
    )


def outer_products(x: Blocks, table: Table) -> Array:
    """Of one column from each block, summed over the columns."""
    got = [jnp.shape(block) for block in x] if isinstance(x, tuple) else []
    if not got or got != [(length, *got[0][-1:]) for length in table.shape]:
        raise ValueError(f"X has shape {table.shape}, so x0 must be an n by r array for each axis")
    return jnp.einsum(
        "ir,...r->i...", x[0], functools.reduce(lambda a, b: a[..., None, :] * b, x[1:])
    )


def total_loss(h: Array, table: Table) -> Array:
    (values, weights), family = table.entries, table.family
    if weights is not None and weights.dtype == bool:
        h = jnp.where(weights, h, family.harmless)
    elif weights is not None:  # the derivative in a weight of 0 needs its entry's loss
        h = h if (tamed := family.tamed(h, values)) is h else jnp.where(weights > 0, h, tamed)
    losses = family.loss(h, values)
    if jnp.shape(losses) != h.shape and (weights is not None or jnp.ndim(losses)):
        raise ValueError(
            f"loss must return one value for each entry, so that weights and missing entries can "
            f"count; got shape {jnp.shape(losses)}"
        )
    if weights is not None:
        losses = jnp.where(weights, losses, 0) if weights.dtype == bool else weights * losses
    return jnp.sum(losses)


def ridge(x: Blocks, table: Table) -> Array:
    return table.reg / 2 * dot(x, x)


def _ridges(x: Blocks, table: Table) -> Array:
    """The columns' biases hold the table's level, which no ridge pulls."""
    rest = list(x[2:])
    if table.effects.biases:
        rest[1] = rest[1] - jnp.mean(rest[1])
    return ridge(x[:2], table) + table.bias_reg / 2 * dot(rest, rest) if rest else ridge(x, table)


def ridge_of(name: str, value: Any) -> Any:
    _checks.scalar(name, value)
    _checks.nonnegative(name, value)
    return _checks.as_number(value)


def table_of(
    data: Any,
    loss: str | LossFunction,
    *,
    reg: Any = 1,
    weights: Any = None,
    biases: bool = True,
    bias_reg: Any = None,
    offset: Any = None,
    row_covariates: Any = None,
    col_covariates: Any = None,
) -> Table:
    family = family_of(loss)
    tiled = stays_sparse(data, weights, offset)
    entries: Tiles | Observations
    entries = as_tiles(data, family) if tiled else observations("data", data, weights, family, 2)
    shape = data.shape if isinstance(entries, Tiles) else entries.values.shape
    bias_reg = ridge_of("bias_reg", family.bias_reg if bias_reg is None else bias_reg)
    effects = Effects.of(shape, biases, offset, row_covariates, col_covariates)
    return Table(entries, family, shape, ridge_of("reg", reg), bias_reg, effects)


def problem_of(table: Table) -> Problem:
    if isinstance(table.entries, Tiles):
        return Problem(h=_sides, G=tiled_loss, F=_ridges, args=table)
    return Problem(h=product, G=total_loss, F=_ridges, args=table)


def low_rank(
    data: Any,
    loss: str | LossFunction = "squared",
    *,
    reg: Any = 1,
    weights: Any = None,
    biases: bool = True,
    bias_reg: Any = None,
    offset: Any = None,
    row_covariates: Any = None,
    col_covariates: Any = None,
) -> Problem:
    """A low-rank model h = U V + a 1' + 1 b' + A C + E D' + offset, with x = (U, V, a, b, C, E):

        sum over observed entries of  weights loss(h, data)  +  reg (|U|^2 + |V|^2) / 2
            +  bias_reg (|a|^2 + |b - mean(b)|^2 + |C|^2 + |E|^2) / 2

    x has only the blocks that the options call for.

    Args:
        data: An m by n array, masked array, data frame or sparse matrix. NaN or a mask marks a
            missing entry. What a sparse matrix leaves out is 0. A large one stays sparse, and the
            solution then has no `y` and no `multiplier`.
        loss: "squared" is (h - data)^2 / 2, and "huber" turns linear from a distance of 1. Under
            "logistic", h is the logit of data from 0 to 1. Under "poisson" and "negative_binomial",
            it is the logarithm of the mean count mu; the variance of the second is mu + mu^2 / 10.
            These three are half the deviance. Or a function of (h, data) that gives each entry's
            loss.
        reg: The ridge on the factors.
        weights: Of the entries, in any shape that broadcasts to the data's.
        biases: Whether there are a and b.
        bias_reg: The ridge on a, b, C and E. The default depends on the loss.
        offset: A known part of h that broadcasts to the data, such as each row's log depth.
        row_covariates: A, of m by p.
        col_covariates: D, of n by q.

    >>> import iadmmn_jax as ia, jax, numpy as np
    >>> table = np.outer([1.0, 2, 3, 4], [1, 2, 3, 4, 5])
    >>> table[1, 2] = np.nan
    >>> start = ia.problems.low_rank_start(jax.random.key(0), table, rank=1, biases=False)
    >>> solution = ia.solve(ia.problems.low_rank(table, reg=0.001, biases=False), start)
    >>> round(float(solution.y[1, 2]), 2)
    6.0
    """
    table = table_of(
        data,
        loss,
        reg=reg,
        weights=weights,
        biases=biases,
        bias_reg=bias_reg,
        offset=offset,
        row_covariates=row_covariates,
        col_covariates=col_covariates,
    )
    return problem_of(table)
