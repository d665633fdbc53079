"""Trace a user's `init` and `step` on their own problem, and check the state that they carry.

Like the problem's functions, they reach the solver as programs. So they see the user's own
structures, and a method that is built again compiles nothing.
"""

import dataclasses
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from iadmmn_jax._model._model import TracedProblem
from iadmmn_jax._model._packing import Packing, cast_floats, unpack
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._model.binding._bind import traces_of
from iadmmn_jax._tracing._closure import TracedFunction, trace_function
from iadmmn_jax._util._trees import Blocks, Tree, dtype_of, leaves, shapes_of, structure_of, tmap


class Iterate(NamedTuple):
    x: Blocks
    own: Tree  # the user's state


class TracedMethod(NamedTuple):
    init: TracedFunction  # (x, args) -> Iterate
    step: TracedFunction  # (Iterate, args) -> Iterate


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A leaf that a loop cannot carry, such as a function in an Equinox module."""

    leaf: Any


def traced_method(method: Any, problem: Problem, traced: TracedProblem, x: Blocks) -> TracedMethod:
    def trace(function: Any, example: Tree) -> TracedFunction:
        # The cache of traces belongs to the problem, so it must not keep the problem alive.
        given = Partial(function, method, Partial(weakref.ref(problem)), traced.packings.x)
        name = f"{_name(method)}.{function.__name__.lstrip('_')}"
        return trace_function(name, given, None, example, traced.args, traces=traces_of(problem))

    init = trace(_init, shapes_of(x))
    return TracedMethod(init, trace(_step, init.output))


def _init(method: Any, problem: Any, packing: Packing | None, x: Blocks, args: Tree) -> Iterate:
    state = method.init(_as_solved(problem(), x, args), unpack(packing, x))
    return _carried(f"{_name(method)}.init", state, packing, x)


def _step(method: Any, problem: Any, packing: Packing | None, old: Iterate, args: Tree) -> Iterate:
    state = tmap(
        lambda v: v.leaf if isinstance(v, _Static) else v,
        old.own,
        is_leaf=lambda v: isinstance(v, _Static),
    )
    name = f"{_name(method)}.step"
    new = _carried(name, method.step(_as_solved(problem(), old.x, args), state), packing, old.x)
    return new._replace(own=_like(new.own, old.own, name, "state", "init returned"))


def _name(method: Any) -> str:
    return type(method).__name__


def _as_solved(problem: Problem, x: Blocks, args: Tree) -> Problem:
    """With its numbers in the precision of x."""
    return dataclasses.replace(problem, args=args, f=cast_floats(problem.f, dtype_of(x)))


def _carried(name: str, state: Any, packing: Packing | None, x: Blocks) -> Iterate:
    if not hasattr(state, "x") or isinstance(state, type):
        raise TypeError(f"{name} must return a state with an attribute x, got {state!r:.80}")
    if jax.tree_util.all_leaves([state]):
        raise TypeError(
            f"{name} must return a pytree, such as a NamedTuple, but {_name(state)} is not one"
        )
    bare = packing is not None and packing.bare
    point = tuple(state.x) if isinstance(state.x, list) and not bare else state.x
    _like(_as_arrays(point), _as_arrays(unpack(packing, x)), name, "state.x", "x0 has")
    blocks = point if packing is None else packing.pack(point)
    return Iterate(tmap(lambda v, old: jnp.asarray(v, old.dtype), blocks, x), _as_arrays(state))


def _as_arrays(tree: Tree) -> Tree:
    numbers = jax.Array | np.ndarray | np.generic | int | float | complex
    return tmap(lambda v: jnp.asarray(v) if isinstance(v, numbers) else _Static(v), tree)


def _like(new: Tree, old: Tree, name: str, what: str, source: str) -> Tree:
    """`new` in the dtypes of `old`. A loop's state must keep its structure and its shapes."""
    if structure_of(new) != structure_of(old):
        raise ValueError(
            f"{name} returns a {what} of structure {structure_of(new)}, "
            f"but {source} {structure_of(old)}"
        )
    for (path, a), b in zip(jax.tree.leaves_with_path(new), leaves(old), strict=True):
        fits = a.dtype == b.dtype or np.can_cast(a.dtype, b.dtype, "same_kind")
        if a.shape != b.shape or not fits:
            raise ValueError(
                f"{name} returns {what}{jax.tree_util.keystr(path)} of shape {a.shape} and dtype "
                f"{a.dtype}, but {source} shape {b.shape} and dtype {b.dtype}"
            )
    return tmap(lambda a, b: a if a.dtype == b.dtype else a.astype(b.dtype), new, old)
