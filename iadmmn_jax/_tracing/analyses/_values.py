"""The values of a jaxpr, each computed only if it is asked for, with what their origin proves."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._interpreter import ELEMENTWISE


class UnprovenError(Exception):
    """A structure could not be shown. The message says what stood in the way."""


class Value:
    """An input, or one result of an `equation`. Values with the same `key` are equal."""

    def __init__(self, shape: tuple[int, ...], key: Hashable, source: Any) -> None:
        self.shape, self.key, self.source = shape, key, source

    @classmethod
    def given(cls, array: Any) -> "Value":
        literal = not isinstance(array, Array) and not np.ndim(array)
        return cls(np.shape(array), repr(np.asarray(array)) if literal else id(array), array)

    @classmethod
    def results(cls, equation: Any, operands: list["Value"]) -> list["Value"]:
        key = hash((equation.primitive.name, _key_of(equation), *(v.key for v in operands)))
        return [
            cls(result.aval.shape, (key, k), _Source(equation, operands, k))
            for k, result in enumerate(equation.outvars)
        ]

    @property
    def name(self) -> str | None:
        """Of the primitive that gave it."""
        return self.source.equation.primitive.name if isinstance(self.source, _Source) else None

    @functools.cached_property
    def array(self) -> Array:
        if not isinstance(self.source, _Source):
            return self.source
        equation, operands, k = self.source
        if "call_jaxpr" in equation.params:
            raise UnprovenError(f"it calls `{self.name}`")
        result = equation.primitive.bind(*(v.array for v in operands), **equation.params)
        return result[k] if equation.primitive.multiple_results else result

    def is_uniform(self, axis: int) -> bool:
        """Whether all its slices along `axis` are equal."""
        if not self.shape or self.shape[axis] == 1:
            return True
        if self.name is None:
            return False
        (equation, operands, _), name = self.source, self.name
        if name == "broadcast_in_dim":
            kept = equation.params["broadcast_dimensions"]
            return axis not in kept or operands[0].is_uniform(kept.index(axis))
        if name == "transpose":
            return operands[0].is_uniform(equation.params["permutation"][axis])
        return name in ELEMENTWISE and all(v.is_uniform(axis) for v in operands)

    def lookup(self) -> "Lookup | None":
        """How it picks slices of a table by one list of indices, if it does."""
        if self.name == "squeeze" and (inner := self.source.operands[0].lookup()):
            dropped = self.source.equation.params["dimensions"]
            axis = inner.axis - sum(a < inner.axis for a in dropped)
            return None if inner.squeezed else inner._replace(axis=axis, squeezed=dropped)
        if self.name != "gather":
            return None
        equation, (table, starts), _ = self.source
        numbers = equation.params["dimension_numbers"]
        if len(starts.shape) != 2 or numbers.operand_batching_dims:
            return None
        columns = starts.source.operands if starts.name == "concatenate" else [starts]
        varying = [k for k, column in enumerate(columns) if not column.is_uniform(0)]
        if len(columns) != starts.shape[1] or len(varying) != 1:
            return None
        source = numbers.start_index_map[varying[0]]
        if equation.params["slice_sizes"][source] != 1:
            return None
        (axis,) = set(range(len(self.shape))) - set(numbers.offset_dims)
        return Lookup(equation, table, starts, varying[0], columns[varying[0]], source, axis)


class _Source(NamedTuple):
    equation: Any
    operands: list[Value]
    position: int


class Lookup(NamedTuple):
    """A gather such as U[indices]."""

    equation: Any
    table: Value
    starts: Value
    column: int  # of `starts`, which holds the indices
    indices: Value
    source: int  # the axis of the table that is indexed
    axis: int  # the axis of the result that runs over the list
    squeezed: tuple[int, ...] = ()  # from the result, as `vmap` does after indexing by a number

    def of_each_slice(self, table: Array) -> Array:
        """The same gather, with the list 0, 1, 2 and so on."""
        first, count = self.starts.array[:1], table.shape[self.source]
        starts = jnp.repeat(first, count, 0).at[:, self.column].set(jnp.arange(count, dtype="i4"))
        slices = self.equation.primitive.bind(table, starts, **self.equation.params)
        return jnp.squeeze(slices, self.squeezed)


def _key_of(equation: Any) -> Hashable:
    """Parameters that hold a program are not compared, so such equations are all different."""
    plain = (int, float, str, tuple, np.dtype, type(None))
    if all(isinstance(value, plain) for value in equation.params.values()):
        return repr(equation.params)
    return id(equation)
