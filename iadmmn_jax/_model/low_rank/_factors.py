"""The factors of a low-rank model, found from what h does with the leaves of x.

A factor is a set of leaves with the same rows, such as U and the biases of its rows. How the user
grouped the leaves into blocks plays no part.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from iadmmn_jax._tracing.analyses._rows import Traced, follow_rows
from iadmmn_jax._tracing.analyses._values import UnprovenError
from iadmmn_jax._util._trees import Tree, flatten, leaves, shapes_of

from ._jacobian import Jacobian, Reach

_WIDEST_GRAM = 1024  # factoring a larger Gram matrix at each step does not pay
# A leaf without rows, such as an intercept, has a whole array of derivatives for each entry.
_FEW_ENTRIES, _MOST_ENTRIES, _MOST_DERIVATIVES = 4, 32, 30_000_000

Axes = dict[int, tuple[int, ...]]  # for the number of each leaf, its axes of rows


@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    """Its leaves are handled as one array, of shape (*rows, width)."""

    jaxpr: Any  # of h
    axes: Axes
    rows: tuple[int, ...]
    width: int
    routes: tuple[tuple[int, Any], ...]  # the output and the route of each path
    degree: int
    mixed: bool  # by a matrix of features
    listed: bool
    shifted: bool  # h is not 0 where the factor is

    @classmethod
    def of(cls, jaxpr: Any, like: Tree, axes: Axes) -> "Factor":
        """It raises an `UnprovenError` if the leaves have no such rows."""
        shapes = leaves(shapes_of(like))
        (rows, *others) = {tuple(shapes[k].shape[a] for a in own) for k, own in axes.items()}
        width = sum(shapes[k].size for k in axes) // math.prod(rows)
        if others:
            raise UnprovenError("the leaves have different numbers of rows")
        if width > _WIDEST_GRAM:
            raise UnprovenError(f"its rows have over {_WIDEST_GRAM} entries")
        found = []

        def look(inputs: list[Array]) -> None:
            found.append(cls(jaxpr, axes, rows, width, *_facts(follow_rows(jaxpr, inputs, axes))))

        jax.eval_shape(look, shapes)
        if found[0].mixed and max(rows) > _WIDEST_GRAM:
            raise UnprovenError(f"over {_WIDEST_GRAM} of its rows are mixed by a matrix")
        return found[0]

    @property
    def overlap(self) -> int:
        """The most paths on which it reaches one array, such as 2 in U U'."""
        outputs = [output for output, _ in self.routes]
        return max(map(outputs.count, outputs))

    @property
    def has_separate_rows(self) -> bool:
        """Whether no entry of h depends on two of its rows."""
        return self.overlap == 1 and not self.mixed

    def take(self, x: Tree) -> Array:
        flat = leaves(x)
        parts = [
            jnp.moveaxis(flat[k], own, range(len(own))).reshape(*self.rows, -1)
            for k, own in self.axes.items()
        ]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts, -1)

    def put(self, x: Tree, array: Array) -> Tree:
        """x, with `array` in place of this factor."""
        (flat, structure), first = flatten(x), 0
        for k, own in self.axes.items():
            rest = [n for axis, n in enumerate(flat[k].shape) if axis not in own]
            part = array[..., first : (first := first + math.prod(rest))]
            flat[k] = jnp.moveaxis(part.reshape((*self.rows, *rest)), range(len(own)), own)
        return structure.unflatten(flat)

    def within(self, function: Callable[[Tree], Any], x: Tree) -> Callable[[Array], Any]:
        """`function` of this factor alone, with the others held at x."""
        return lambda array: function(self.put(x, array))

    def jacobian(self, x: Tree, offsets: bool = False) -> Jacobian:
        outputs = enumerate(follow_rows(self.jaxpr, leaves(x), self.axes, offsets))
        return Jacobian(
            [Reach(p, self.rows, k, v.value.shape) for k, v in outputs for p in v.paths]
        )

    def offsets(self, x: Tree) -> list[Array] | None:
        """For each path, h at a row of zeros, as one more row of its table.

        None unless that is the same for all rows, as it is with the biases of the columns.
        """
        if not self.has_separate_rows or not self.rows:
            return None
        try:
            return [reach.table for reach in self.jacobian(x, offsets=True).reaches]
        except UnprovenError:
            return None

    def affine(self, h: Callable[[Tree], Tree], x: Tree) -> Callable[[Array], Tree]:
        """h `within` this factor; where that is sooner, as one product that adds the biases too."""
        offsets = self.offsets(x) if self.shifted or self.listed else None
        if offsets is None:
            return self.within(h, x)
        reaches = self.jacobian(x).reaches
        if self.shifted:
            reaches = [r.with_row(offset) for r, offset in zip(reaches, offsets, strict=True)]

        def evaluate(array: Array) -> Tree:
            flat, structure = flatten(h(self.put(x, array)))
            if self.shifted:
                array = jnp.concatenate([array, jnp.ones((*self.rows, 1), array.dtype)], -1)
            for reach in reaches:
                flat[reach.output] = reach.push(array)
            return structure.unflatten(flat)

        return evaluate


def _facts(outputs: list[Traced]) -> tuple[Any, int, bool, bool, bool]:
    paths = [(k, output, path) for k, output in enumerate(outputs) for path in output.paths]
    if not paths:
        raise UnprovenError("h does not depend on it")
    if any(output.degree > len(output.paths) for output in outputs):
        raise UnprovenError("its entries are multiplied with others of their own row")
    lists = [(o, v) for _, o, path in paths for v in path.links if v.indices is not None]
    if any(math.prod(output.value.shape) != output.value.shape[v.axis] for output, v in lists):
        raise UnprovenError("its rows are picked by a list, but h is not one number for each place")
    return (
        tuple((k, path.route) for k, _, path in paths),
        max(output.degree for output in outputs),
        any(link.mixer is not None for *_, path in paths for link in path.links),
        bool(lists),
        any(output.shifted for output in outputs),
    )


def _candidates(shape: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Axes of rows, the narrowest rows first."""
    longest = sorted((a for a in range(len(shape)) if shape[a] > 1), key=lambda a: -shape[a])
    if len(longest) > 2:
        yield from map(tuple, map(sorted, itertools.combinations(longest, len(longest) - 1)))
    yield from ((axis,) for axis in longest)


def factor_of_leaf(jaxpr: Any, like: Tree, number: int) -> Factor:
    """With separate rows if it has any, and else with mixed ones, or as a single row."""
    leaf, mixed, errors = leaves(like)[number], [], []
    for axes in _candidates(leaf.shape):
        try:
            factor = Factor.of(jaxpr, like, {number: axes})
        except UnprovenError as error:
            errors.append(error)
            continue
        if not factor.mixed or len(axes) > 1:
            return factor
        mixed.append(factor)
    if mixed:
        return mixed[0]
    derivatives = leaf.size * sum(aval.size for aval in jaxpr.out_avals)
    if leaf.size > _FEW_ENTRIES and (derivatives > _MOST_DERIVATIVES or leaf.size > _MOST_ENTRIES):
        raise errors[0]
    return Factor.of(jaxpr, like, {number: ()})


def _joined(jaxpr: Any, like: Tree, factor: Factor, number: int) -> Factor | None:
    """`factor` with one more leaf, if that reaches h on the same paths."""
    shape = leaves(like)[number].shape
    for axes in _candidates(shape):
        if tuple(shape[axis] for axis in axes) == factor.rows:
            try:
                both = Factor.of(jaxpr, like, factor.axes | {number: axes})
            except UnprovenError:
                continue
            if (set(both.routes), both.degree) == (set(factor.routes), factor.degree):
                return both
    return None


def find_factors(h: Callable[[Tree], Tree], like: Tree, names: list[str]) -> list[Factor]:
    """In the order of their leaves. An `UnprovenError` gives the name of a leaf that fits none."""
    jaxpr, flat = jax.make_jaxpr(h)(shapes_of(like)), leaves(like)
    factors: list[Factor] = []
    for number in sorted(range(len(flat)), key=lambda k: -flat[k].size):
        for place, factor in enumerate(factors):
            if both := _joined(jaxpr, like, factor, number):
                factors[place] = both
                break
        else:
            try:
                factors.append(factor_of_leaf(jaxpr, like, number))
            except UnprovenError as error:
                raise UnprovenError(f"{names[number]} is not a factor of h: {error}") from None
    return sorted(factors, key=lambda factor: (bool(factor.rows), min(factor.axes)))
