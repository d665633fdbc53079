"""Check a problem against a start, and bind the two."""

import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from iadmmn_jax._tracing._closure import Closed, Traces, as_tree, close
from iadmmn_jax._util import _checks
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    dtype_of,
    fill,
    flatten,
    leaves,
    shapes_of,
    size,
    structure_of,
    tmap,
)
from iadmmn_jax.prox import Term

from . import _coupling
from ._curvature import as_matrix
from ._model import Bound
from ._problem import Problem

Tracer = Callable[..., Closed]  # (name, function, *examples)

_traces: weakref.WeakKeyDictionary[Problem, Traces] = weakref.WeakKeyDictionary()


def as_blocks(x0: Any) -> Blocks:
    """The start as a tuple of blocks with one floating dtype."""
    if not isinstance(x0, tuple | list) or not x0:
        raise TypeError("x0 must be a non-empty tuple of blocks; write (x,) for a single block")
    blocks = tuple(x0)
    for i, block in enumerate(blocks):
        if not leaves(block) or any(np.size(leaf) == 0 for leaf in leaves(block)):
            raise ValueError(f"x0[{i}] is empty")
    try:
        dtype = jnp.result_type(*leaves(blocks), float)
    except TypeError:
        raise TypeError("x0 must hold arrays of real numbers") from None
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"x0 must be float32 or float64, got {dtype}")
    return cast(blocks, dtype)


def cast(tree: Tree, dtype: Any) -> Tree:
    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return np.asarray(leaf, dtype)
        return leaf if leaf.dtype == dtype and not leaf.weak_type else jnp.asarray(leaf, dtype)

    return tmap(convert, tree)


def cast_floats(tree: Tree, dtype: Any) -> Tree:
    def floating(leaf: Any) -> bool:
        kind = getattr(leaf, "dtype", None)
        return isinstance(leaf, float) or (kind is not None and jnp.issubdtype(kind, jnp.floating))

    return tmap(lambda leaf: cast(leaf, dtype) if floating(leaf) else leaf, tree)


def same_shape(name: str, tree: Tree, like: Tree, other: str) -> None:
    got, wanted = ([leaf.shape for leaf in leaves(t)] for t in (tree, like))
    if got != wanted or structure_of(tree) != structure_of(like):
        raise ValueError(
            f"{name} has shape {tmap(np.shape, tree)}, but {other} has {tmap(np.shape, like)}"
        )


def _scalar_function(trace: Tracer, name: str, function: Any, *examples: Tree) -> Closed:
    closed = trace(name, function, *examples)
    if getattr(closed.output, "shape", None) != ():
        raise ValueError(f"{name} must return a scalar, got shape {tmap(np.shape, closed.output)}")
    return closed


def _bind_term(trace: Tracer, i: int, term: Term | None, block: Tree) -> Term | None:
    if term is None:
        return None
    dtype = dtype_of(block)
    term = cast_floats(term, dtype)
    step = block if term.separable else jax.ShapeDtypeStruct((), dtype)
    prox = trace(f"f[{i}].prox", term.prox, block, step)
    same_shape(f"the result of f[{i}].prox", prox.output, block, f"x0[{i}]")
    value = _scalar_function(trace, f"f[{i}].value", term.value, block)
    return dataclasses.replace(term, value=value, prox=prox)


def _per_block(name: str, hint: Any, blocks: int) -> tuple[Any, ...]:
    values = tuple(hint) if isinstance(hint, tuple) else (hint,) * blocks
    if len(values) != blocks:
        raise ValueError(f"{name} has {len(values)} entries, but x0 has {blocks} blocks")
    return values


def _y_for_matrix(B: Any, h_like: Tree, y0: Tree) -> Tree:
    if B.ndim != 2:
        raise ValueError(f"B must be None, a scalar, a matrix or a function; got shape {B.shape}")
    rows, columns = B.shape
    shape: tuple[int, ...] = getattr(h_like, "shape", ())
    if size(h_like) == rows:
        y_like = jax.ShapeDtypeStruct((columns,), B.dtype)
        if y0 is not None and size(y0) == columns:
            return shapes_of(y0)
        return h_like if rows == columns and y0 is None else y_like
    if shape[:1] == (rows,):
        return jax.ShapeDtypeStruct((columns, *shape[1:]), B.dtype)
    raise ValueError(f"B has {rows} rows, but h(x) has shape {tmap(np.shape, h_like)}")


def _check_rank(matrix: Any) -> None:
    rows, columns = matrix.shape
    if rows > columns:
        raise ValueError(f"B must have full row rank, but it is {rows} by {columns}")
    if not _checks.is_traced(matrix):
        _checks.finite("B", matrix)
        values = np.linalg.svd(np.asarray(matrix), compute_uv=False)
        if _coupling.lacks_rank(values, matrix.shape):
            raise ValueError(
                f"B must have full row rank, but its least singular value is {values[-1]:.2g}; "
                "remove the constraints that depend on others"
            )


def _without_args(function: Callable[[Tree], Tree], y: Tree, args: Tree) -> Tree:
    return function(y)


def _takes_args(function: Partial) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty or p.name == "args" for p in positional) > 1


@jax.jit
def _matrix_of(function: Closed, y: Tree, args: Tree) -> jax.Array:
    return as_matrix(lambda v: function(v, args), y)


def _bind_function_B(trace: Tracer, B: Partial, h_like: Tree, y_like: Tree, args: Tree) -> Closed:
    name = "B (pass y0 where y is not shaped like h(x))"
    function = B if _takes_args(B) else Partial(_without_args, B)
    closed = trace(name, function, y_like, args)
    same_shape(f"the result of {name}", closed.output, h_like, "h(x)")
    if size(y_like) < size(h_like):
        raise ValueError("B must have full row rank, but y has fewer entries than h(x)")
    if size(y_like) ** 2 <= _coupling.LARGEST_FACTORED and not _checks.is_traced((closed, args)):
        with jax.ensure_compile_time_eval():
            _check_rank(_matrix_of(closed, fill(y_like, 0), args))
    return closed


def _bind_B(trace: Tracer, B: Any, h_like: Tree, y0: Tree, args: Tree) -> tuple[Any, Tree]:
    if B is None:
        return None, h_like
    if callable(B):
        y_like = h_like if y0 is None else shapes_of(y0)
        return _bind_function_B(trace, B, h_like, y_like, args), y_like
    if jnp.iscomplexobj(B):
        raise TypeError("B is complex, which is not supported; use its real and imaginary parts")
    B = cast(B, dtype_of(h_like))
    if B.ndim == 0:
        _check_rank(B.reshape(1, 1))
        return B, h_like
    y_like = _y_for_matrix(B, h_like, y0)
    _check_rank(B)
    return B, y_like


@functools.lru_cache(maxsize=64)
def _with_index(function: Callable[..., Any], i: int) -> Callable[..., Any]:
    return lambda *inputs: function(i, *inputs)


def bind(problem: Problem, x: Blocks, y0: Tree = None) -> Bound:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
    dtype, hints, blocks = dtype_of(x), problem.hints, range(len(x))
    x, args = shapes_of(x), cast_floats(problem.args, dtype)
    traces = _traces.setdefault(problem, {})

    def trace(name: str, function: Partial, *examples: Tree) -> Closed:
        return close(name, function, dtype, *examples, traces=traces)

    h = trace("h", as_tree(problem.h), x, args)
    if size(h.output) == 0:
        raise ValueError("h must return at least one number")
    B, y_like = _bind_B(trace, problem.B, h.output, y0, args)
    if y0 is not None:
        same_shape("y0", y0, y_like, "the y that fits h and B")
    if hints.L_G is not None:
        _checks.scalar("L_G", hints.L_G)
        _checks.positive("L_G", hints.L_G)

    def each_block(name: str, hint: Any, inputs: Callable[[int], Any]) -> Any:
        if not callable(hint):
            return None
        functions = (as_tree(_with_index(hint, i)) for i in blocks)
        return tuple(_scalar_function(trace, name, g, *inputs(i)) for i, g in enumerate(functions))

    terms = _per_block("f", problem.f, len(x))
    y_leaves, y_structure = flatten(y_like)
    return Bound(
        h=h,
        G=_scalar_function(trace, "G", problem.G, y_like, args),
        F=None if problem.F is None else _scalar_function(trace, "F", problem.F, x, args),
        terms=tuple(_bind_term(trace, i, terms[i], x[i]) for i in blocks),
        B=B,
        args=args,
        L_G=cast(hints.L_G, dtype),
        block_constants=each_block("block_constants", hints.block_constants, lambda i: (x, args)),
        surrogates=each_block("surrogate", hints.surrogate, lambda i: (x[i], x, args)),
        y_layout=(y_structure, tuple(y_leaves)),
        F_is_surrogate=hints.surrogate == "F",
        F_convex=hints.F_convex,
        affine=_per_block("affine", hints.affine, len(x)),
        G_elementwise=hints.G_elementwise,
        even_curvature=hints.even_curvature,
    )
