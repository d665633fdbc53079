"""The sparsity of a Hessian, found before compiling and kept for later calls.

It follows from the traced functions and from those integer arrays that serve as indices. Floats
never count, so new data compiles nothing.
"""

import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._sparse._layout import Layout, best_ordering, symmetric
from iadmmn_jax._tracing._sharding import without_explicit_mesh, without_varying_types
from iadmmn_jax._tracing.analyses._reads import TooDenseError
from iadmmn_jax._tracing.analyses._sparsity import jacobian_pattern
from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._fallbacks import cached, note_fallback
from iadmmn_jax._util._trees import Blocks, dtype_of, flatten, shapes_of

from ._model import Model, Reduced, TracedProblem
from ._program import NonlinearProgram

_KEPT = 32  # problems


Wanted = Callable[[Reduced, Blocks], bool]  # asked while tracing, before the search


class _Found(NamedTuple):
    indices: dict[int, bytes]  # a digest of each leaf of the problem that the pattern depends on
    layout: Layout | None


_found: dict[Hashable, _Found] = {}
_layouts: weakref.WeakValueDictionary[Hashable, Layout] = weakref.WeakValueDictionary()


def layout_of(traced: TracedProblem, x: Blocks, wanted: Wanted) -> Layout | None:
    """Of the Lagrangian with a g, and else of F + G(h). None if it is too dense."""
    data, structure = flatten(traced)
    integers = tuple(k for k, leaf in enumerate(data) if _may_index(leaf))
    types = tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in (*data, *jax.tree.leaves(x)))
    key = structure, jax.tree.structure(x), types, integers, wanted
    found: Any = _found.pop(key, None)
    if not cached(found) or any(_digest(data[k]) != old for k, old in found.indices.items()):
        found = _find(traced, shapes_of(x), integers, wanted)
    _found[key] = found
    for stale in list(_found)[:-_KEPT]:
        _found.pop(stale, None)
    return found.layout


def _may_index(leaf: Any) -> bool:
    return not is_traced(leaf) and getattr(jnp.result_type(leaf), "kind", "") in tuple("biu")


def _digest(array: Any) -> bytes:
    return hashlib.blake2b(np.ascontiguousarray(array).tobytes()).digest()


def _find(traced: TracedProblem, x: Blocks, integers: tuple[int, ...], wanted: Wanted) -> _Found:
    data, structure = flatten(traced)
    indices: dict[int, bytes] = {}

    def read(k: int) -> Any:
        indices[k] = _digest(data[k])
        return data[k]

    def program(data: list[Any]) -> NonlinearProgram:
        model = Reduced(Model(structure.unflatten(data)))
        return NonlinearProgram(model, model.extend(x, None))

    def unknowns_and_entries(data: list[Any]) -> tuple[Array, Array] | None:
        ours = program(data)
        return (
            (jnp.zeros(ours.unknowns), jnp.zeros(ours.entries)) if wanted(ours.model, x) else None
        )

    def gradient(data: list[Any], point: Array) -> Array:
        return jax.grad(program(data).lagrangian)(point)

    known: dict[int, Any] = {k: functools.partial(read, k) for k in integers}
    shapes = [jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in data]
    with without_explicit_mesh(), without_varying_types():
        if (counted := jax.eval_shape(unknowns_and_entries, shapes)) is None:
            return _Found({}, None)
        unknowns, point = counted[0].size, jax.ShapeDtypeStruct(counted[1].shape, dtype_of(x))
        try:
            pattern = symmetric(jacobian_pattern(gradient, shapes, known, point))
        except TooDenseError:
            note_fallback("this problem's Hessian is too dense to factor")
            return _Found(indices, None)
    key = unknowns, _digest(pattern.indptr), _digest(pattern.indices)
    if (layout := _layouts.get(key)) is None:
        layout = _layouts[key] = Layout(pattern, best_ordering(pattern, unknowns))
    return _Found(indices, layout)
