"""Prove that a function treats the rows of some inputs alike, and find its Jacobian on one row.

In U -> U V every row of U is multiplied by the same V. The function's jaxpr is run in forward mode
on a single row, following the axis that separates the rows through each operation. On their way
the rows may be mixed by a matrix, as in A U V, or picked by a list, as in U[i]. An input that is
used twice, as in U U', reaches an output on two paths. Any other operation ends the proof.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._interpreter import ELEMENTWISE, interpret
from ._values import UnprovenError, Value

_PRODUCTS = {"mul", "dot_general"}
_UNDERSTOOD = {
    *(*_PRODUCTS, *ELEMENTWISE, "gather", "transpose", "broadcast_in_dim", "reshape", "squeeze"),
    *("reduce_sum", "slice", "concatenate", "split", "stack", "unstack", "pad", "scatter"),
}


class Link(NamedTuple):
    """Where an axis of rows has gone."""

    axis: int
    mixer: Any = None  # the matrix that has multiplied the rows
    indices: Value | None = None  # the list that has picked them
    key: Any = None  # of that matrix or list


class Path(NamedTuple):
    """The derivative of a value in one row. Its first axis runs over the entries of that row.

    Each linked axis has length 1. But along a list the derivative differs from place to place, so
    there it is a table, and place k has its slice `columns[k]`; or slice k, without `columns`.
    """

    jacobian: Array
    links: tuple[Link, ...]
    columns: Value | None = None
    first: int | None = None  # for an input as it was given: its first place in the row

    @property
    def route(self) -> tuple[Any, ...]:
        return tuple((link.axis, link.key) for link in self.links)

    def along_the_list(self) -> "Path":
        if self.columns is None:
            return self
        table = jnp.take(self.jacobian, self.columns.array[:, 0], self.links[0].axis + 1)
        return Path(table, self.links)


class Traced(NamedTuple):
    """A value of the program, as a function of the rows."""

    value: Value
    paths: tuple[Path, ...] = ()
    degree: int = 0
    shifted: bool = False  # a constant has been added to it


def _axis_after_product(equation: Any, side: int, axis: int) -> int:
    """A product's result has its batch axes, then the free axes of each side."""
    contracted, batched = equation.params["dimension_numbers"]
    if axis in batched[side]:
        return list(batched[side]).index(axis)
    free = [
        [a for a in range(v.aval.ndim) if a not in (*contracted[s], *batched[s])]
        for s, v in enumerate(equation.invars)
    ]
    return len(batched[0]) + side * len(free[0]) + free[side].index(axis)


def _axis_of_updates(equation: Any, axis: int) -> int | None:
    """In U.at[:, -1].set(1), the axis of the new values that runs along all of U's `axis`."""
    numbers, (array, _, updates) = equation.params["dimension_numbers"], equation.invars
    inserted = numbers.inserted_window_dims
    if numbers.operand_batching_dims or axis in (*inserted, *numbers.scatter_dims_to_operand_dims):
        return None
    own = numbers.update_window_dims[axis - sum(a < axis for a in inserted)]
    return own if updates.aval.shape[own] == array.aval.shape[axis] else None


def _axis_after(equation: Any, position: int, axis: int) -> int:
    """Where an axis of the operand at `position` goes, in an operation that only rearranges."""
    name, params = equation.primitive.name, equation.params
    shape, after = equation.invars[position].aval.shape, equation.outvars[0].aval.shape
    if name in ELEMENTWISE:
        return axis
    if name == "transpose":
        return params["permutation"].index(axis)
    if name == "broadcast_in_dim":
        return params["broadcast_dimensions"][axis]
    if name in ("reduce_sum", "squeeze"):
        dropped = params.get("axes", params.get("dimensions"))
        if axis not in dropped:
            return axis - sum(a < axis for a in dropped)
    elif name in ("slice", "concatenate", "split"):
        if after[axis] == shape[axis]:
            return axis
    elif name == "pad":
        if not any(params["padding_config"][axis]):
            return axis
    elif name == "scatter":
        if position == 0 and _axis_of_updates(equation, axis) is not None:
            return axis
    elif name == "stack":
        return axis + (params["axis"] <= axis)
    elif name == "unstack":
        if params["axis"] != axis:
            return axis - (params["axis"] < axis)
    elif name == "reshape" and params["dimensions"] is None:
        for at, length in enumerate(after):
            if length == shape[axis] and math.prod(after[:at]) == math.prod(shape[:axis]):
                return at
    raise UnprovenError(f"its rows are mixed by `{name}`")


def _cut(shape: Sequence[int], links: Sequence[Link], lengths: Sequence[int]) -> tuple[int, ...]:
    cuts = {link.axis: length for link, length in zip(links, lengths, strict=True)}
    return tuple(cuts.get(axis, length) for axis, length in enumerate(shape))


def _bind(equation: Any, operands: list[Any], **changed: Any) -> list[Array]:
    """The equation on each entry of the row. Operands that are no `Path` are shared."""

    def apply(*arrays: Array) -> list[Array]:
        results = equation.primitive.bind(*arrays, **equation.params | changed)
        return results if equation.primitive.multiple_results else [results]

    axes = [0 if isinstance(operand, Path) else None for operand in operands]
    return jax.vmap(apply, axes)(*(getattr(v, "jacobian", v) for v in operands))


def _coefficient(value: Value, path: Path, axes: list[int]) -> tuple[Array, Path]:
    """`value` for the one row of `path`, where the path's links run along its `axes`."""
    varying = [axis for axis in axes if not value.is_uniform(axis)]
    if not varying:
        array = value.array
        for axis in axes if value.shape else ():
            array = lax.slice_in_dim(array, 0, 1, axis=axis)
        return array, path
    link, lookup = path.links[0], value.lookup()
    if link.indices is None:
        raise UnprovenError("its rows are weighted differently, and other terms are added later")
    array, shared = value.array, path.jacobian.shape[link.axis + 1] == 1
    same = lookup and path.columns and lookup.indices.key == path.columns.key
    if lookup and lookup.axis == varying[0] and (shared or same):
        array, path = (
            lookup.of_each_slice(lookup.table.array),
            path._replace(columns=lookup.indices),
        )
    else:
        path = path.along_the_list()
    shape = _cut(path.jacobian.shape[1:], [link], [array.shape[varying[0]]])
    return array, path._replace(jacobian=_broadcast(path.jacobian, shape), first=None)


def _broadcast(jacobian: Array, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(jacobian, (len(jacobian), *shape))


def _through_product(equation: Any, side: int, path: Path, other: Value) -> Path:
    """A `dot_general`, whose other operand is held fixed."""
    contracted, batched = equation.params["dimension_numbers"]
    is_matrix = len(other.shape) == 2 and len(contracted[0]) == 1 and not batched[0]
    shared = [link.axis for link in path.links if link.axis in batched[side]]
    axes = [batched[1 - side][list(batched[side]).index(axis)] for axis in shared]
    array, path = _coefficient(other, path, axes)

    def follow(link: Link) -> Link:
        if link.axis not in contracted[side]:
            return link._replace(axis=_axis_after_product(equation, side, link.axis))
        if not is_matrix or link.indices is not None:
            raise UnprovenError(
                "its rows are mixed by a product with something other than a matrix"
            )
        mixer = jnp.moveaxis(array, contracted[1 - side][0], 1)
        axis = _axis_after_product(equation, 1 - side, 1 - contracted[1 - side][0])
        mixer = mixer if link.mixer is None else mixer @ link.mixer
        return Link(axis, mixer, key=(other.key, contracted[1 - side][0], link.key))

    links = tuple(map(follow, path.links))
    if any(link.axis in contracted[side] for link in path.links):
        array = jnp.ones((1, 1), array.dtype)
    elif is_matrix and path.first is not None and path.jacobian.ndim == 3 and links:
        # The product with unit vectors is the matrix itself.
        table = jnp.moveaxis(array, contracted[1 - side][0], 0)
        rest = len(path.jacobian) - path.first - len(table)
        table = jnp.pad(table, ((path.first, rest), (0, 0)))
        return Path(jnp.expand_dims(table, links[0].axis + 1), links)
    operands = [array, path] if side else [path, array]
    return Path(_bind(equation, operands)[0], links, path.columns)


def _through_factor(equation: Any, side: int, path: Path, other: Value) -> Path:
    """A product or quotient entry by entry."""
    array, path = _coefficient(other, path, [link.axis for link in path.links])
    return Path(_bind(equation, [array, path] if side else [path, array])[0], *path[1:3])


def _through_gather(result: Value, path: Path) -> Path:
    lookup = result.lookup()
    if not lookup or [(v.axis, v.key) for v in path.links] != [(lookup.source, None)]:
        raise UnprovenError("it is indexed by something other than one list of rows")
    link = Link(lookup.axis, indices=lookup.indices, key=lookup.indices.key)
    return Path(jax.vmap(lookup.of_each_slice)(path.jacobian), (link,))


def _alike(paths: list[Path]) -> list[Path]:
    """Paths of one route, with one kind of table."""
    tables = [p for p in paths if p.links and p.jacobian.shape[p.links[0].axis + 1] > 1]
    if not tables:
        return paths
    if len({p.columns and p.columns.key for p in tables}) > 1:
        return _alike([path.along_the_list() for path in paths])
    table, link = tables[0], tables[0].links[0]
    length = [table.jacobian.shape[link.axis + 1]]
    return [
        Path(_broadcast(p.jacobian, _cut(p.jacobian.shape[1:], [link], length)), *table[1:3])
        for p in paths
    ]


def _updates(equation: Any, value: Value, path: Path, offsets: bool) -> Array:
    """The new values of a scatter, for one row."""
    links = [Link(_axis_of_updates(equation, link.axis) or 0) for link in path.links]
    if offsets:
        return _coefficient(value, Path(path.jacobian, tuple(links)), [v.axis for v in links])[0]
    lengths = [path.jacobian.shape[link.axis + 1] for link in path.links]
    return jnp.zeros(_cut(value.shape, links, lengths), path.jacobian.dtype)


def _through_sum(equation: Any, operands: list[Traced], route: Any, offsets: bool) -> list[Path]:
    """An operation that is linear in all its operands together, on the paths of one route."""
    name = equation.primitive.name
    found = {k: p for k, v in enumerate(operands) for p in v.paths if p.route == route}
    found = dict(zip(found, _alike(list(found.values())), strict=True))
    position, path = next(iter(found.items()))
    links = tuple(v._replace(axis=_axis_after(equation, position, v.axis)) for v in path.links)
    lengths = [path.jacobian.shape[link.axis + 1] for link in path.links]

    def operand(k: int, aval: Any) -> Any:
        if k in found:
            return found[k]
        value, axes = operands[k].value, [link.axis for link in path.links]
        if name == "scatter":
            return value.array if k == 1 else _updates(equation, value, path, offsets)
        if offsets or (name == "select_n" and k == 0):
            array, changed = _coefficient(value, path, axes)
            if changed.jacobian.shape != path.jacobian.shape:
                raise UnprovenError(f"`{name}` treats the places of its list differently")
            return array
        return jnp.zeros(_cut(aval.shape, path.links, lengths), aval.dtype)

    changed = {
        parameter: _cut(equation.params[parameter], links, lengths)
        for parameter in ("shape", "new_sizes", "limit_indices")
        if parameter in equation.params
    }
    arrays = [operand(k, atom.aval) for k, atom in enumerate(equation.invars)]
    first = path.first if name == "transpose" else None
    return [Path(v, links, path.columns, first) for v in _bind(equation, arrays, **changed)]


def _merged(paths: list[Path]) -> tuple[Path, ...]:
    routes: dict[Any, list[Path]] = {}
    for path in paths:
        routes.setdefault(path.route, []).append(path)
    return tuple(
        first._replace(jacobian=sum((p.jacobian for p in rest), first.jacobian))
        for first, *rest in map(_alike, routes.values())
    )


def _apply(equation: Any, operands: list[Traced], offsets: bool) -> list[Traced]:
    name, values = equation.primitive.name, [operand.value for operand in operands]
    results, degrees = Value.results(equation, values), [v.degree for v in operands]
    if not any(degrees):
        return list(map(Traced, results))
    real = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
    if not (real and name in _UNDERSTOOD):
        raise UnprovenError(f"it passes through `{name}`")
    shifted = any(operand.shifted for operand in operands)
    if name in _PRODUCTS or (name == "div" and not degrees[1]):
        through = _through_product if name == "dot_general" else _through_factor
        paths = [through(equation, k, p, values[1 - k]) for k in (0, 1) for p in operands[k].paths]
        return [Traced(results[0], _merged(paths), sum(degrees), shifted)]
    if name == "div":
        raise UnprovenError("it is in a denominator")
    if name == "scatter" and degrees[2]:
        raise UnprovenError("it is written into another array by `scatter`")
    if name == "gather":
        paths = [_through_gather(results[0], path) for path in operands[0].paths]
        return [Traced(results[0], _merged(paths), degrees[0], shifted)]
    routes = dict.fromkeys(path.route for operand in operands for path in operand.paths)
    by_route = [_through_sum(equation, operands, route, offsets) for route in routes]
    shifted |= not all(degrees[name == "select_n" :])
    return [
        Traced(result, _merged([paths[k] for paths in by_route]), max(degrees), shifted)
        for k, result in enumerate(results)
    ]


def follow_rows(
    jaxpr: Any, inputs: Sequence[Array], axes: dict[int, tuple[int, ...]], offsets: bool = False
) -> list[Traced]:
    """Each output of `jaxpr` at `inputs`, as a function of one row.

    `axes` gives the axes of rows for each input that takes part. A row is their slices, side by
    side. With `offsets`, a path holds the value at a row of zeros, and not the derivative.
    """
    links = {k: tuple(map(Link, own)) for k, own in axes.items()}
    shapes = {k: _cut(inputs[k].shape, links[k], [1] * len(links[k])) for k in axes}
    width, first = sum(map(math.prod, shapes.values())), 0
    traced = [Traced(Value(array.shape, ("input", k), array)) for k, array in enumerate(inputs)]
    for k, shape in shapes.items():
        units = jnp.eye(width, math.prod(shape), -first, inputs[k].dtype).reshape(width, *shape)
        path = Path(0 * units[:1], links[k]) if offsets else Path(units, links[k], first=first)
        traced[k], first = Traced(traced[k].value, (path,), 1), first + math.prod(shape)

    def rule(equation: Any, operands: list[Traced]) -> list[Traced]:
        return _apply(equation, operands, offsets)

    return interpret(jaxpr, traced, rule, lambda array: Traced(Value.given(array)))
