"""Check a problem against a start, and trace its functions."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from iadmmn_jax._model._model import TracedProblem
from iadmmn_jax._model._packing import Packing, Packings, cast, cast_floats, packing_for, through
from iadmmn_jax._model._problem import Hints, Problem, is_term
from iadmmn_jax._model._y_terms import TermsOnY
from iadmmn_jax._model.low_rank._tiles import tiled_loss
from iadmmn_jax._tracing._closure import (
    TracedFunction,
    Traces,
    as_tree,
    differentiable,
    trace_function,
)
from iadmmn_jax._util import _arrays, _checks
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    dtype_of,
    flatten,
    is_complex,
    shapes_of,
    size,
    tmap,
)
from iadmmn_jax.prox import Term
from iadmmn_jax.prox._pieces import PiecewiseTerm, pieces_of

from ._bind_B import Tracer, bind_B, packed_shapes

_traces: weakref.WeakKeyDictionary[Problem, Traces] = weakref.WeakKeyDictionary()


def traces_of(problem: Problem) -> Traces:
    return _traces.setdefault(problem, {})


def _zero(point: Tree, args: Tree) -> float:
    return 0.0


def _unknowns(packing: Packing | None, x: Blocks, args: Tree) -> Tree:
    """h where it is left out."""
    if packing is None:
        return x
    return packing.unknowns(x)[0] if packing.bare else packing.unknowns(x)


def _unpacking(function: Any, *packings: Packing | None) -> Partial:
    plain = all(packing is None for packing in packings)
    return as_tree(function) if plain else Partial(through, packings, None, as_tree(function))


def _scalar_function(trace: Tracer, name: str, function: Any, *examples: Tree) -> TracedFunction:
    traced = trace(name, function, *examples)
    if getattr(traced.output, "shape", None) != ():
        raise ValueError(f"{name} must return a scalar, got shape {tmap(np.shape, traced.output)}")
    if is_complex(traced.output):
        raise TypeError(f"{name} must return a real number, got a complex one; use jnp.abs")
    return traced


def _with_one_step(prox: Partial, v: Tree, step: Array) -> Tree:
    return prox(v, tmap(lambda leaf: jnp.full(leaf.shape, step), v))


def _bind_term(
    trace: Tracer, name: str, term: Term | None, like: Tree, of: str, with_pieces: bool = True
) -> Term | None:
    """The term on the packed form of `like`, which is `of` as the user sees it."""
    if term is None:
        return None
    packing = packing_for(like)
    packed = packed_shapes(packing, like)
    term = _arrays.take_all(name, cast_floats(term, dtype_of(packed)))
    if packing is not None and term.separable:  # the two parts of an entry must share a step
        term = Term(term.value, Partial(_with_one_step, term.prox), term.convex)
    step = packed if term.separable else jax.ShapeDtypeStruct((), dtype_of(packed))
    prox = trace(f"{name}.prox", term.prox, like, step)
    _checks.same_shape(f"the result of {name}.prox", prox.output, like, of)
    if packing is not None:
        prox = trace(f"{name}.prox", Partial(through, (packing,), packing, prox), packed, step)
    elif is_complex(prox.output):
        raise TypeError(f"{name}.prox returns complex values, but {of} is real")
    value = _scalar_function(trace, f"{name}.value", _unpacking(term.value, packing), packed)
    if with_pieces and packing is None and (pieces := pieces_of(term)):
        return PiecewiseTerm(value, prox, term.convex, term.separable, pieces)
    return Term(value, prox, term.convex, term.separable)


def _bind_g(trace: Tracer, g: Any, y_like: Tree) -> TermsOnY | None:
    named, prefix = jax.tree.flatten_with_path(g, is_leaf=is_term)
    if all(term is None for _, term in named):
        return None
    try:
        parts = prefix.flatten_up_to(y_like)  # type: ignore[attr-defined]
    except ValueError:
        raise ValueError(
            f"g must be one term, or have the structure of y down to its terms; but g is "
            f"{prefix}, and y has shape {tmap(np.shape, y_like)}"
        ) from None
    places = [jax.tree_util.keystr(path) for path, _ in named]
    terms = (
        _bind_term(trace, f"g{place}", term if size(part) else None, part, f"y{place}")
        for place, (_, term), part in zip(places, named, parts, strict=True)
    )
    return TermsOnY(tuple(terms), prefix)


def _per_block(name: str, hint: Any, blocks: int) -> tuple[Any, ...]:
    values = tuple(hint) if isinstance(hint, tuple) else (hint,) * blocks
    if len(values) != blocks:
        raise ValueError(f"{name} has {len(values)} entries, but x0 has {blocks} blocks")
    return values


@functools.lru_cache(maxsize=64)
def _with_index(function: Callable[..., Any], i: int) -> Callable[..., Any]:
    return lambda *inputs: function(i, *inputs)


def _h_of(problem: Problem, packing: Packing | None) -> Partial:
    if problem.h is not None:
        return _unpacking(_arrays.take_all("h", problem.h), packing)
    unused = problem.G is None and problem.g is None
    return Partial(_zero) if unused else Partial(_unknowns, packing)


def _objective(
    trace: Tracer, name: str, function: Any, packing: Packing | None, *inputs: Tree
) -> TracedFunction:
    function = _unpacking(_arrays.take_all(name, function), packing)
    return differentiable(name, _scalar_function(trace, name, function, *inputs), *inputs)


def _constraint(
    trace: Tracer, problem: Problem, packing: Packing | None, x: Blocks, y0: Tree, args: Tree
) -> tuple[TracedFunction, Any, Tree, Packings]:
    """h and B; the shapes of the y that fits them, as the user sees it; and how all are packed."""
    h = trace("h", _h_of(problem, packing), x, args)
    if size(h.output) == 0:
        raise ValueError("h must return at least one number")
    B, y_given, h_given = bind_B(trace, problem.B, h.output, y0, args)
    if y0 is not None:
        _checks.same_shape("y0", y0, y_given, "the y that fits h and B")
    packings = Packings(packing, packing_for(y_given), packing_for(h_given))
    if packings.h is not None:
        h = trace("h", Partial(through, (), packings.h, h), x, args)
    return differentiable("h", h, x, args), B, y_given, packings


def _hints(
    trace: Tracer, hints: Hints, packing: Packing | None, x: Blocks, unknowns: Blocks, args: Tree
) -> dict[str, Any]:
    """As fields of a `TracedProblem`."""

    def each_block(name: str, hint: Any, with_block: bool) -> Any:
        def of_block(i: int) -> TracedFunction:
            packings = (packing_for(unknowns[i]), packing)[not with_block :]
            function = _unpacking(_with_index(hint, i), *packings)
            return _scalar_function(trace, name, function, *(x[i], x, args)[not with_block :])

        return tuple(map(of_block, range(len(x)))) if callable(hint) else None

    if hints.L_G is not None:
        _checks.scalar("L_G", hints.L_G)
        _checks.positive("L_G", hints.L_G)
    return {
        "L_G": cast(hints.L_G, dtype_of(x)),
        "block_constants": each_block("block_constants", hints.block_constants, with_block=False),
        "surrogates": each_block("surrogate", hints.surrogate, with_block=True),
        "F_is_surrogate": hints.surrogate == "F",
        "F_convex": hints.F_convex,
        "affine": _per_block("affine", hints.affine, len(x)),
        "G_elementwise": hints.G_elementwise,
        "even_curvature": hints.even_curvature,
    }


def trace_problem(
    problem: Problem, x: Blocks, y0: Tree = None, packing: Packing | None = None
) -> TracedProblem:
    """`x` is packed by `packing`; `y0` is as the user gave it."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
    x, args = shapes_of(x), _arrays.take_all("args", problem.args, dtype_of(x))

    def trace(name: str, function: Partial, *examples: Tree) -> TracedFunction:
        return trace_function(name, function, dtype_of(x), *examples, traces=traces_of(problem))

    h, B, y_given, packings = _constraint(trace, problem, packing, x, y0, args)
    y_leaves, y_structure = flatten(y_like := packed_shapes(packings.y, y_given))
    G = _objective(trace, "G", problem.G or _zero, packings.y, y_like, args)
    if problem.h is None and problem.G is None and problem.g is None:
        packings = packings._replace(y=Packing.of(None), h=Packing.of(None))
    unknowns = x if packing is None else jax.eval_shape(packing.unknowns, x)
    return TracedProblem(
        h=h,
        G=G,
        F=None if problem.F is None else _objective(trace, "F", problem.F, packing, x, args),
        terms=tuple(
            _bind_term(trace, f"f[{i}]", term, unknowns[i], f"x0[{i}]", problem.g is not None)
            for i, term in enumerate(_per_block("f", problem.f, len(x)))
        ),
        B=B,
        args=args,
        g=_bind_g(trace, problem.g, y_given),
        packings=packings,
        tiled=getattr(problem.G, "func", None) is tiled_loss,
        y_layout=(y_structure, tuple(y_leaves)),
        **_hints(trace, problem.hints, packing, x, unknowns, args),
    )
