"""Which entries of a Jacobian can be nonzero, from the jaxpr of its product with a vector.

That program is linear in the vector, so few primitives touch it. The answer is conservative: an
operation that is not understood, or an index that is not known, mixes all that it could.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core
from scipy import sparse

from iadmmn_jax._tracing import _jaxprs
from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._fallbacks import note_fallback

from . import _in_numpy, _reads
from ._interpreter import ELEMENTWISE, REARRANGING, interpret
from ._reads import Reads

_ENTRYWISE = ELEMENTWISE | {"real", "imag", "complex", "conj", "name", "reduce_precision", "pvary"}
_MOVES = REARRANGING - {"reduce_sum", "cumsum"}
_MOST_PASSES = 16  # through a scan's body; a carry that still spreads is taken to mix everything


class _Value(NamedTuple):
    reads: Reads | None = None  # None where the vector has no influence
    known: Callable[[], Any] | None = None  # computes the value, which only an index needs


def jacobian_pattern(
    function: Callable[[list[Any], Array], Array],
    data: list[Any],
    known: dict[int, Callable[[], Any]],
    like: jax.ShapeDtypeStruct,
) -> Reads:
    """Of `function(data, vector)` in the vector. `known` gives the values of some of the data.

    Raises `_reads.TooDenseError` where the pattern would not fit in memory.
    """

    def product(data: list[Any], point: Array, direction: Array) -> Array:
        return jax.jvp(functools.partial(function, data), (point,), (direction,))[1]

    jaxpr = jax.make_jaxpr(product)(data, like, like)
    vector = _Value(sparse.eye_array(like.size, dtype=bool, format="csr"))
    inputs = [*(_Value(None, known.get(k)) for k in range(len(data))), _Value(), vector]
    with jax.ensure_compile_time_eval():
        (result,) = _run(jaxpr, inputs)
    empty = sparse.csr_array((jaxpr.out_avals[0].size, like.size), dtype=bool)
    return empty if result.reads is None else result.reads


def _run(jaxpr: Any, inputs: Sequence[_Value]) -> list[_Value]:
    return interpret(jaxpr, list(inputs), _rule, _constant)


def _constant(value: Any) -> _Value:
    return _Value(None, None if is_traced(value) else lambda: value)


def _rule(equation: Any, operands: list[_Value]) -> list[_Value]:
    if all(operand.reads is None for operand in operands):
        return _evaluated_on_demand(equation, operands)
    name = equation.primitive.name
    rule = _entrywise if name in _ENTRYWISE else _moved if name in _MOVES else _RULES.get(name)
    results = rule(equation, operands) if rule else None
    if results is None:
        note_fallback(f"the sparsity of this {name} is not known, so it is taken as dense")
        everything = _reads.union([_reads.pooled(v.reads) for v in operands if v.reads is not None])
        results = [_reads.spread(everything, (), shape) for shape in _shapes(equation.outvars)]
    return [_Value(reads) for reads in results]


def _evaluated_on_demand(equation: Any, operands: list[_Value]) -> list[_Value]:
    makers = [operand.known for operand in operands if operand.known is not None]
    nested = any(core.jaxprs_in_params(equation.params))
    if len(makers) < len(operands) or nested or equation.effects:
        return [_Value()] * len(equation.outvars)
    results = functools.cache(lambda: _apply(equation, [make() for make in makers]))
    return [_Value(None, lambda k=k: results()[k]) for k in range(len(equation.outvars))]  # type: ignore[misc]


def _apply(equation: Any, values: list[Any], **changes: Any) -> list[Any]:
    """In NumPy, which cannot hold a random key."""
    if (move := _in_numpy.MOVES.get(equation.primitive.name)) and not any(map(_is_key, values)):
        results = move(*map(np.asarray, values), **equation.params)
    else:
        results = equation.primitive.bind(*values, **equation.params | changes)
    results = results if equation.primitive.multiple_results else [results]
    return [result if _is_key(result) else np.asarray(result) for result in results]


def _is_key(value: Any) -> bool:
    return isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)


def _shapes(atoms: Any) -> list[tuple[int, ...]]:
    return [atom.aval.shape for atom in atoms]


def _entrywise(equation: Any, operands: list[_Value]) -> list[Any]:
    (shape,), pairs = (
        _shapes(equation.outvars),
        zip(operands, _shapes(equation.invars), strict=True),
    )
    return [_reads.union([_reads.spread(v.reads, s, shape) for v, s in pairs])]


def _moved(equation: Any, operands: list[_Value], indices: Sequence[Any] = ()) -> list[Any]:
    """Each entry of the result is one of an operand, which the operation itself shows."""
    sources = [operand.reads for operand in operands]
    stack, labels = _reads.labelled(sources, _shapes(equation.invars)[: len(operands)])
    changes = {"fill_value": 0} if "fill_value" in equation.params else {}
    return [stack[moved.ravel()] for moved in _apply(equation, [*labels, *indices], **changes)]


def _indices(equation: Any, operands: list[_Value], which: slice) -> tuple[list[Any], bool]:
    """Their values and True, or zeros and False."""
    makers = [operand.known for operand in operands[which]]
    if all(makers):
        return [make() for make in makers if make], True
    return [np.zeros(v.aval.shape, v.aval.dtype) for v in equation.invars[which]], False


def _read_by_index(equation: Any, operands: list[_Value]) -> list[Any]:
    indices, known = _indices(equation, operands, slice(1, None))
    reads, shape = operands[0].reads, equation.invars[0].aval.shape
    if not known:
        note_fallback("an index is not known while tracing, so it is taken to reach every entry")
        numbers, sizes = equation.params.get("dimension_numbers"), equation.params["slice_sizes"]
        axes = numbers.start_index_map if numbers else range(len(shape))
        reads = _reads.mixed(reads, shape, [k for k in axes if sizes[k] < shape[k]])
    return _moved(equation, [_Value(reads)], indices)


def _updated_slice(equation: Any, operands: list[_Value]) -> list[Any]:
    indices, known = _indices(equation, operands, slice(2, None))
    if known:
        return _moved(equation, operands[:2], indices)
    (shape, part), old = _shapes(equation.invars)[:2], operands[0].reads
    axes = [k for k in range(len(shape)) if part[k] < shape[k]]
    new = operands[1].reads
    if new is not None:
        new = _reads.mixed(_moved(equation, [_Value(), _Value(new)], indices)[0], shape, axes)
    return [_reads.union([old, new])]


def _scattered(equation: Any, operands: list[_Value]) -> list[Any]:
    """The transpose of a scatter gathers, for each update, the place that it goes to."""
    (shape, _, part), updates = _shapes(equation.invars), operands[2].reads
    if updates is None:
        return [operands[0].reads]
    (indices,), known = _indices(equation, operands, slice(1, 2))
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]

    def scatter(values: Array) -> Array:
        return lax.scatter_add(np.zeros(shape, np.float32), indices, values, numbers, mode=mode)

    transpose = jax.linear_transpose(scatter, jax.ShapeDtypeStruct(part, np.float32))
    places = np.asarray(transpose(_reads.float_labels(shape))[0], int)
    added = _reads.collected(updates, places.ravel() - 1, math.prod(shape))
    added = added if known else _reads.mixed(added, shape, numbers.scatter_dims_to_operand_dims)
    return [_reads.union([operands[0].reads, added])]


def _summed(equation: Any, operands: list[_Value]) -> list[Any]:
    shape = equation.invars[0].aval.shape
    return [_reads.reduced(operands[0].reads, shape, equation.params["axes"])]


def _mixed_along(axes: Callable[[Any], Sequence[int]]) -> Callable[..., list[Any]]:
    def rule(equation: Any, operands: list[_Value]) -> list[Any] | None:
        shape = equation.outvars[0].aval.shape
        if equation.invars[-1].aval.shape != shape or any(
            v.reads is not None for v in operands[:-1]
        ):
            return None
        return [_reads.mixed(operands[-1].reads, shape, [k % len(shape) for k in axes(equation)])]

    return rule  # type: ignore[return-value]


def _contracted(equation: Any, operands: list[_Value]) -> list[Any]:
    """The result's axes are the batch, then the free ones of each operand."""
    contracted, batch = equation.params["dimension_numbers"]
    (shape,), parts, first_free = _shapes(equation.outvars), [], len(batch[0])
    for side, own in enumerate(_shapes(equation.invars)):
        kept = [k for k in range(len(own)) if k not in contracted[side]]
        free = [k for k in kept if k not in batch[side]]
        if (reads := operands[side].reads) is not None:
            labels = np.arange(math.prod(own[k] for k in kept)).reshape([own[k] for k in kept])
            labels = labels.transpose([kept.index(k) for k in (*batch[side], *free)])
            axes = [*range(len(batch[side])), *range(first_free, first_free + len(free))]
            labels = labels.reshape([n if k in axes else 1 for k, n in enumerate(shape)])
            summed = _reads.reduced(reads, own, contracted[side])
            parts.append(_reads.taken(summed, np.broadcast_to(labels, shape)))
        first_free += len(free)
    return [_reads.union(parts)]


def _sparse_product(equation: Any, operands: list[_Value]) -> list[Any] | None:
    """Of a constant BCOO matrix and a dense array."""
    (data, indices, dense), shape = operands, equation.invars[2].aval.shape
    (ours, theirs), (batch, _) = equation.params["dimension_numbers"]
    matrix = equation.params["lhs_spinfo"].shape
    plain = len(matrix) == 2 and len(ours) == 1 and not batch and equation.invars[0].aval.ndim == 1
    if not plain or data.reads is not None or indices.known is None:
        return None
    places = np.asarray(indices.known())
    places = places[np.all(places < matrix, axis=1)]
    labels = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), theirs[0], 0)
    width = labels[0].size
    targets = places[:, 1 - ours[0], None] * width + np.arange(width)
    terms = _reads.taken(dense.reads, labels[places[:, ours[0]]])
    return [_reads.collected(terms, targets.ravel(), matrix[1 - ours[0]] * width)]


def _convolved(equation: Any, operands: list[_Value]) -> list[Any] | None:
    """A kernel with a single 1 for each output channel only moves entries."""
    (shape, kernel), reads = _shapes(equation.invars), operands[0].reads
    if operands[1].reads is not None:
        return None
    stack, labels = _reads.labelled([reads], [shape])[0], _reads.float_labels(shape)
    outputs, parts = equation.params["dimension_numbers"].rhs_spec[0], []
    for place in np.ndindex(*(1 if k == outputs else n for k, n in enumerate(kernel))):
        one = np.zeros(kernel, np.float32)
        one[tuple(slice(None) if k == outputs else at for k, at in enumerate(place))] = 1
        exact = {"precision": (lax.Precision.HIGHEST,) * 2, "preferred_element_type": None}
        parts.append(
            stack[np.rint(_apply(equation, [labels, one], **exact)[0]).astype(int).ravel()]
        )
    return [_reads.union(parts)]


def _solved(equation: Any, operands: list[_Value]) -> list[Any]:
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    inputs = [*operands[first : first + lengths.solve], *operands[sum(lengths) :]]
    return [value.reads for value in _run(equation.params["jaxprs"].solve, inputs)]


def _branched(equation: Any, operands: list[_Value]) -> list[Any]:
    results = (_run(branch, operands[1:]) for branch in equation.params["branches"])
    return [_reads.union([v.reads for v in values]) for values in zip(*results, strict=True)]


def _scanned(equation: Any, operands: list[_Value]) -> list[Any] | None:
    """Where no carry links the iterations they stay apart, as under `vmap`; else they pool."""
    body, (constants, carried) = equation.params["jaxpr"], _jaxprs.scan_counts(equation)
    first, shapes = constants + carried, _shapes(equation.invars)
    carry = [value.reads for value in operands[constants:first]]
    slices = [
        _Value(None if value.reads is None else _reads.reduced(value.reads, shape, [0]))
        for value, shape in zip(operands[first:], shapes[first:], strict=True)
    ]
    if all(reads is None for reads in carry):
        axes = [None] * first + [0] * len(slices)
        batched = jax.vmap(core.jaxpr_as_fun(body), axes, axis_size=equation.params["length"])
        jaxpr = jax.make_jaxpr(batched)(*(atom.aval for atom in equation.invars))
        apart = _run(jaxpr, [*operands[:constants], *[_Value()] * carried, *operands[first:]])
        if all(value.reads is None for value in apart[:carried]):
            return [value.reads for value in apart]
    for _ in range(_MOST_PASSES):
        results = _run(body, [*operands[:constants], *map(_Value, carry), *slices])
        grown = [_reads.union([old, new.reads]) for old, new in zip(carry, results, strict=False)]
        if list(map(_reads.count, grown)) == list(map(_reads.count, carry)):
            stacked = zip(results[carried:], _shapes(equation.outvars)[carried:], strict=True)
            return [*grown, *(_reads.spread(v.reads, shape[1:], shape) for v, shape in stacked)]
        carry = grown
    return None


_RULES: dict[str, Callable[[Any, list[_Value]], list[Any] | None]] = {
    **dict.fromkeys(("gather", "dynamic_slice"), _read_by_index),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), _scattered),
    "dynamic_update_slice": _updated_slice,
    "reduce_sum": _summed,
    "cumsum": _mixed_along(lambda equation: [equation.params["axis"]]),
    "triangular_solve": _mixed_along(lambda _: [-2, -1]),
    "dot_general": _contracted,
    "bcoo_dot_general": _sparse_product,
    "conv_general_dilated": _convolved,
    "custom_linear_solve": _solved,
    "cond": _branched,
    "scan": _scanned,
}
