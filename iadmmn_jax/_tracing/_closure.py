"""Turn a user's function into a pytree: a traced program plus the arrays it closes over.

Closed-over data then reaches the compiled solver as an argument, so it is not baked into the
program and can be differentiated. Functions that trace alike share a program, so a problem that
is rebuilt from new lambdas compiles nothing.
"""

import dataclasses
import functools
import re
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.tree_util import Partial

from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._fallbacks import cached
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Tree, flatten, in_precision, structure_of

from . import _jaxprs
from ._captured import check_captured
from ._fingerprint import fingerprint
from ._sharding import check_for_shard_map, without_explicit_mesh, without_varying_types
from .analyses._outer_sum import outer_sum
from .rewrites import _one_sided
from .rewrites._constants import without_constants
from .rewrites._custom_vjp import with_forward_rules
from .rewrites._softplus import with_sigmoid_slopes
from .rewrites._squares import without_roots
from .rewrites._xlogy import with_finite_slopes


@dataclasses.dataclass(frozen=True, eq=False)
class _Body:
    jaxpr: core.Jaxpr
    output: Tree
    _two_sided: dict[_one_sided.Mode, Callable[..., Tree]] = dataclasses.field(default_factory=dict)

    def function(self, only: _one_sided.Mode | None) -> Callable[..., Tree]:
        """A function with a rule of ours is kept, so that each derivative is traced once."""
        run = functools.partial(_jaxprs.evaluate, self.jaxpr)
        if only is None:
            return run
        return self._two_sided.setdefault(only, _one_sided.TwoSided(run, only).call)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """A function of fixed input shapes whose arrays are all leaves."""

    body: _Body = dataclasses.field(metadata={"static": True})
    captured: list[Any]
    only: _one_sided.Mode | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def output(self) -> Tree:
        return self.body.output

    @property
    def text(self) -> str:
        """The same in every process."""
        return re.sub("0x[0-9a-f]+", "", str(self.body.jaxpr))

    def __call__(self, *inputs: Tree) -> Tree:
        results = self.body.function(self.only)(*self.captured, *jax.tree.leaves(inputs))
        return structure_of(self.output).unflatten(results)

    def without_constants(self, point: Tree) -> "TracedFunction":
        """Up to a constant, the same function of a first input like `point`; or else itself."""
        jaxpr, first = self.body.jaxpr, len(self.captured)
        unknowns = _jaxprs.inputs(jaxpr)[first : first + len(jax.tree.leaves(point))]
        if (bare := without_constants(jaxpr, unknowns)) is jaxpr:
            return self
        return TracedFunction(_Body(bare, self.output), self.captured)

    def outer_sum(self, point: Tree, *others: Tree) -> tuple[Callable[[Tree], Any], Tree]:
        """This function as a sum over the entries of arrays that depend on `point`; and those."""
        groups = self.captured, jax.tree.leaves(point), jax.tree.leaves(others)
        moves = [k == 1 for k, group in enumerate(groups) for _ in group]
        return outer_sum(self.body.jaxpr, [v for group in groups for v in group], moves)


Traces = dict[Hashable, Any]

_TRACES_KEPT = 256
# A compiled solver keeps its programs alive, and they go when it is evicted.
_bodies: weakref.WeakValueDictionary[Hashable, _Body] = weakref.WeakValueDictionary()
_traces_of_our_own: Traces = {}
# The fields of a `TracedFunction` that `differentiable` replaces.
_remedies: weakref.WeakKeyDictionary[_Body, dict[str, Any]] = weakref.WeakKeyDictionary()


def as_tree(function: Any) -> Any:
    """Make a plain callable a pytree with no leaves; leave anything else as it is."""
    plain = callable(function) and not isinstance(function, Partial | TracedFunction)
    return Partial(function) if plain else function


def trace_function(
    name: str, function: Partial, dtype: Any, *examples: Tree, traces: Traces
) -> TracedFunction:
    """Trace `function` for inputs like `examples`, with results in the precision of any `dtype`.

    `traces` is a cache. It belongs to one problem, since a function may read state that changes.
    """
    inputs = function.args, function.keywords, examples
    flat, structure = flatten(inputs)
    types = tuple(_type_of(name, leaf) for leaf in flat)
    traces = _traces_of_our_own if _is_stateless(function.func, inputs) else traces
    key = (name, id(function.func), structure, types, dtype, _tracing_context())
    entry: Any = traces.get(key)
    if not cached(entry):
        shapes = [jax.ShapeDtypeStruct(s, d, weak_type=w) for s, d, w in types]
        # Holding the function keeps its id from passing to another.
        entry = (*_trace(name, function.func, dtype, structure.unflatten(shapes)), function.func)
        if not is_traced(entry[1]):
            traces[key] = entry
            for stale in list(traces)[:-_TRACES_KEPT]:
                traces.pop(stale, None)
    return TracedFunction(entry[0], [*entry[1], *jax.tree.leaves(inputs[:2])])


def differentiable(name: str, traced: TracedFunction, *examples: Tree) -> TracedFunction:
    """`traced` with a forward and a reverse derivative, if it has either in its first input."""
    if not cached(_remedies.get(traced.body)):
        with without_explicit_mesh(), without_varying_types():
            _remedies[traced.body] = _remedy(name, traced, examples)
    return dataclasses.replace(traced, **_remedies[traced.body])


def _remedy(name: str, traced: TracedFunction, examples: Tree) -> dict[str, Any]:
    jaxpr = traced.body.jaxpr
    if not _one_sided.may_be_one_sided(jaxpr):
        return {}
    point, *others, shapes = jax.eval_shape(lambda *inputs: inputs, *examples, traced)
    if (with_rules := with_forward_rules(jaxpr)) is not jaxpr:
        body = _Body(with_rules, traced.output)
        candidate = dataclasses.replace(shapes, body=body)
        if _one_sided.has_both_modes(_call_last, point, *others, candidate):
            return {"body": body}
    return {"only": _one_sided.only_mode(name, _call_last, point, *others, shapes)}


def _call_last(*inputs: Any) -> Tree:
    return inputs[-1](*inputs[:-1])


def _is_stateless(function: Any, inputs: Tree) -> bool:
    """Whether this is a plain function of this package, which gets no other function to call."""
    ours = getattr(function, "__module__", None) or ""
    if not ours.startswith("iadmmn_jax.") or getattr(function, "__closure__", True) is not None:
        return False
    return not any(map(callable, jax.tree.leaves(inputs, is_leaf=callable)))


def _tracing_context() -> Hashable:
    config: Any = jax.config
    mesh = jax.sharding.get_abstract_mesh()
    return config.jax_default_matmul_precision, config.jax_enable_x64, mesh


def _type_of(name: str, leaf: Any) -> tuple[Any, Any, bool]:
    try:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    except TypeError:
        raise TypeError(
            f"args must be a pytree of arrays and numbers, but {name} would get {leaf!r}"
        ) from None
    return kind.shape, kind.dtype, kind.weak_type


def _trace(name: str, function: Callable[..., Any], dtype: Any, inputs: Tree) -> Any:
    # The structure may hold a user's function, and JAX's caches keep the structures that they see.
    flat, structure = flatten(inputs)

    def call(*values: Any) -> Tree:
        bound, keywords, arguments = structure.unflatten(values)
        result = function(*bound, *arguments, **keywords)
        if dtype is None:
            return result
        return jax.tree.map(lambda v: jax.numpy.asarray(v).astype(in_precision(v, dtype)), result)

    with full_precision(), without_explicit_mesh(), without_varying_types():
        try:
            closed, output = jax.make_jaxpr(call, return_shape=True)(*flat)
        except (TypeError, IndexError, ValueError) as error:
            if dtype is None or type(error) not in (TypeError, IndexError, ValueError):
                raise
            shapes = jax.tree.map(np.shape, inputs[2][0])
            raise ValueError(f"{name} failed on an input of shape {shapes}: {error}") from error
        jaxpr, constants = _jaxprs.opened(closed)
        check_captured(name, (function, inputs[:2]), jaxpr, constants)
        jaxpr = _jaxprs.with_shared_indices(jaxpr, constants)
        jaxpr = with_finite_slopes(with_sigmoid_slopes(without_roots(jaxpr)))
        key = fingerprint(jaxpr)
    output = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), output)
    body = _Body(jaxpr, output)
    check_for_shard_map(name, jaxpr)
    if key is not None:
        body = _bodies.setdefault((key, structure_of(output)), body)
    return body, [c if isinstance(c, jax.Array) else np.asarray(c) for c in constants]
