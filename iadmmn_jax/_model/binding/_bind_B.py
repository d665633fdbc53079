"""Check B, and find the shape of y from it."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from iadmmn_jax._model import _coupling
from iadmmn_jax._model._curvature import as_matrix
from iadmmn_jax._model._packing import Packing, cast, packing_for, through
from iadmmn_jax._tracing._closure import TracedFunction
from iadmmn_jax._util import _arrays, _checks
from iadmmn_jax._util._trees import Tree, fill, is_complex, leaves, shapes_of, size, tmap

Tracer = Callable[..., TracedFunction]  # (name, function, *examples)

_NAME = "B (pass y0 where y is not shaped like h(x))"


def as_complex(like: Tree) -> Tree:
    return tmap(
        lambda v: jax.ShapeDtypeStruct(v.shape, np.result_type(v.dtype, np.complex64)), like
    )


def packed_shapes(packing: Packing | None, like: Tree) -> Tree:
    return like if packing is None else jax.eval_shape(packing.pack, like)


def _y_for_matrix(B: Any, h_like: Tree, y0: Tree) -> Tree:
    if B.ndim == 0:
        return h_like
    if B.ndim != 2:
        raise ValueError(f"B must be None, a scalar, a matrix or a function; got shape {B.shape}")
    (rows, columns), dtype = B.shape, jnp.result_type(*leaves(h_like))
    shape: tuple[int, ...] = getattr(h_like, "shape", ())
    if size(h_like) == rows:
        y_like = jax.ShapeDtypeStruct((columns,), dtype)
        if y0 is not None and size(y0) == columns:
            return tmap(lambda v: jax.ShapeDtypeStruct(v.shape, dtype), y0)
        return h_like if rows == columns and y0 is None else y_like
    if shape[:1] == (rows,):
        return jax.ShapeDtypeStruct((columns, *shape[1:]), dtype)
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
def _matrix_of(function: TracedFunction, y: Tree, args: Tree) -> jax.Array:
    return as_matrix(lambda v: function(v, args), y)


def _multiply(B: Any, zeros: Tree, y: Tree, args: Tree) -> Tree:
    """B y, shaped like `zeros`. A matrix acts on the leading axis, or on a flattened pytree."""
    if B.ndim == 0:
        return tmap(lambda leaf: B * leaf, y)
    flat = ravel_pytree(y)[0]
    product = B @ (flat if flat.size == B.shape[1] else flat.reshape(B.shape[1], -1))
    return ravel_pytree(zeros)[1](product.ravel())


def _bind_function(
    trace: Tracer, B: Partial, h_like: Tree, y_like: Tree, args: Tree
) -> TracedFunction:
    traced = trace(_NAME, B, y_like, args)
    _checks.same_shape(f"the result of {_NAME}", traced.output, h_like, "h(x)")
    if size(y_like) < size(h_like):
        raise ValueError("B must have full row rank, but y has fewer entries than h(x)")
    if is_complex((y_like, h_like)):
        of_y = packing_for(y_like)
        y_like = packed_shapes(of_y, y_like)
        traced = trace(_NAME, Partial(through, (of_y,), packing_for(h_like), traced), y_like, args)
    if size(y_like) ** 2 <= _coupling.LARGEST_FACTORED and not _checks.is_traced((traced, args)):
        with jax.ensure_compile_time_eval():
            _check_rank(_matrix_of(traced, fill(y_like, 0), args))
    return traced


def bind_B(trace: Tracer, B: Any, h_like: Tree, y0: Tree, args: Tree) -> tuple[Any, Tree, Tree]:
    """B between packed trees; and y and h(x) as the user sees them, complex if either is."""
    if B is None:
        return None, h_like, h_like
    if callable(B):
        function = B if _takes_args(B) else Partial(_without_args, B)
        y_like = h_like if y0 is None else shapes_of(y0)
        if is_complex((h_like, y_like, trace(_NAME, function, y_like, args).output)):
            y_like, h_like = as_complex((y_like, h_like))
        return _bind_function(trace, function, h_like, y_like, args), y_like, h_like
    real = jnp.finfo(leaves(h_like)[0].dtype).dtype
    B = _arrays.take_all("B", 1.0 * B if _arrays.is_scipy_sparse(B) else B, real)
    is_sparse = isinstance(B, sparse.JAXSparse)
    B = tmap(lambda v: cast(v, real) if v is B.data else v, B) if is_sparse else cast(B, real)
    h_like = as_complex(h_like) if is_complex((B, h_like)) else h_like
    y_like = _y_for_matrix(B, h_like, y0)
    if is_sparse or is_complex(h_like):
        function = Partial(_multiply, B, fill(h_like, 0))
        return _bind_function(trace, function, h_like, y_like, args), y_like, h_like
    _check_rank(B.reshape(1, 1) if B.ndim == 0 else B)
    return B, y_like, h_like
