"""Turn a user's function into a pytree: a traced program plus the arrays it closes over.

Closed-over data then reaches the compiled solver as an argument, so it is not baked into the
program and can be differentiated. Functions that trace alike share a program, so a problem that
is rebuilt from new lambdas compiles nothing.
"""

import contextlib
import dataclasses
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.tree_util import Partial

from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._trees import Tree, flatten, structure_of


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    jaxpr: core.Jaxpr
    output: Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closed:
    """A function of fixed input shapes whose arrays are all leaves."""

    program: _Program = dataclasses.field(metadata={"static": True})
    captured: list[Any]

    @property
    def output(self) -> Tree:
        return self.program.output

    def __call__(self, *inputs: Tree) -> Tree:
        jaxpr, split = self.program.jaxpr, len(self.program.jaxpr.constvars)
        function = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, self.captured[:split]))
        results = function(*self.captured[split:], *jax.tree.leaves(inputs))
        return structure_of(self.output).unflatten(results)


_SHAPES_KEPT = 32
# A compiled solver keeps its programs alive, and they go when it is evicted.
_programs: weakref.WeakValueDictionary[Hashable, _Program] = weakref.WeakValueDictionary()
_traces: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


def as_tree(function: Any) -> Any:
    """Make a plain callable a pytree with no leaves; leave anything else as it is."""
    plain = callable(function) and not isinstance(function, Partial | Closed)
    return Partial(function) if plain else function


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Keep matrix products out of TF32, unless the caller has chosen a precision."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def close(name: str, function: Partial, dtype: Any, *examples: Tree) -> Closed:
    """Trace `function` for inputs like `examples`, with its results cast to `dtype`."""
    flat, structure = flatten((function.args, function.keywords, examples))
    own = jax.tree.leaves((function.args, function.keywords))
    types = tuple(_type_of(name, leaf) for leaf in flat)
    try:
        cache = _traces.setdefault(function.func, {})
    except TypeError:  # an unhashable callable is traced on each call
        cache = {}
    key = (structure, types, dtype, jax.config.jax_default_matmul_precision)  # type: ignore[attr-defined]
    entry = cache.get(key)
    if entry is None:
        shapes = [jax.ShapeDtypeStruct(s, d, weak_type=w) for s, d, w in types]
        entry = _trace(name, function.func, dtype, structure.unflatten(shapes))
        if not is_traced(entry[1]):
            cache[key] = entry
            for stale in list(cache)[:-_SHAPES_KEPT]:
                cache.pop(stale, None)
    return Closed(entry[0], [*entry[1], *own])


def _type_of(name: str, leaf: Any) -> tuple[Any, Any, bool]:
    try:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    except TypeError:
        raise TypeError(
            f"args must be a pytree of arrays and numbers, but {name} would get {leaf!r}"
        ) from None
    return kind.shape, kind.dtype, kind.weak_type


def _trace(name: str, function: Callable[..., Any], dtype: Any, inputs: Tree) -> Any:
    def call(bound: Any, keywords: Any, arguments: Any) -> Tree:
        result = function(*bound, *arguments, **keywords)
        return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf).astype(dtype), result)

    try:
        with full_precision():
            closed, output = jax.make_jaxpr(call, return_shape=True)(*inputs)
    except (TypeError, IndexError, ValueError) as error:
        if type(error) not in (TypeError, IndexError, ValueError):
            raise
        shapes = jax.tree.map(np.shape, inputs[2][0])
        raise ValueError(f"{name} failed on an input of shape {shapes}: {error}") from error
    output = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), output)
    program = _Program(closed.jaxpr, output)
    with contextlib.suppress(TypeError):  # an unhashable parameter: share nothing
        program = _programs.setdefault((_fingerprint(closed.jaxpr), structure_of(output)), program)
    return program, [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]


def _fingerprint(item: Any) -> Hashable:
    """A value that is equal for two jaxprs only if they compute the same thing."""
    if isinstance(item, core.ClosedJaxpr):
        constants = tuple(np.asarray(c).tobytes() for c in item.consts)
        return _fingerprint(item.jaxpr), constants
    if isinstance(item, tuple | list):
        return tuple(map(_fingerprint, item))
    if not isinstance(item, core.Jaxpr):
        return item
    numbers: dict[Any, int] = {}

    def names(atoms: Any) -> Hashable:
        return tuple(
            (a.aval, np.asarray(a.val).tobytes())
            if isinstance(a, core.Literal)
            else (a.aval, numbers.setdefault(a, len(numbers)))
            for a in atoms
        )

    def parameters(equation: Any) -> Hashable:
        # A custom_jvp rule is a new object in each trace; the function it belongs to decides.
        items = equation.params.items()
        return tuple((k, _fingerprint(v)) for k, v in items if k != "jvp_jaxpr_fun")

    inputs = names(item.constvars), names(item.invars)
    body = tuple((e.primitive, names(e.invars), names(e.outvars), parameters(e)) for e in item.eqns)
    return inputs, body, names(item.outvars)
