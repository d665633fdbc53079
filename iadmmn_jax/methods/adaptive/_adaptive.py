"""The default method: which of its forms a problem gets."""

import dataclasses
import functools
from typing import Any

import jax

from iadmmn_jax._model._evenness import has_even_curvature, has_visible_weights
from iadmmn_jax._model._model import Bound, Model, Reduced
from iadmmn_jax._tracing._structure import has_diagonal_hessian
from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Blocks, fill, flatten, shapes_of, size
from iadmmn_jax.methods._base import Iteration, Method

from ._secant import LEAST_UNKNOWNS, HintedSecant, Secant
from .alternating import _least_squares
from .alternating._alternating import Alternating
from .joint._iterate import Iterate as JointIterate
from .joint._joint import Joint
from .joint._quadratic import is_small
from .multipliers import _splitting
from .multipliers._nested import Nested

_FEW_UNKNOWNS = 100  # up to here, a Newton step costs little more than an alternating one


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Adaptive(Method):
    """The default method. It has no settings, and returns the best point that it has checked.

    It replaces the paper's scalar bounds on curvature by the Gauss-Newton metric of h and the
    local curvature of G. Where h is affine in each block, with rows that share one Gram matrix,
    and G is elementwise, it is an over-relaxed ADMM with exact block steps and an adaptive beta.
    On any other problem the penalty is the curvature of G itself, which keeps y = h(x), and all
    blocks move together by a damped Gauss-Newton or Newton step; or, in a large factorization, by a
    quasi-Newton step. docs/methods.md gives the steps, the safeguard and what is guaranteed.
    """

    def _inspect(self, bound: Bound, x: Blocks, iterate: Any) -> Bound:
        few = len(x) == 1 and size(x) <= _FEW_UNKNOWNS
        if bound.even_curvature is not None or bound.g is not None or few:
            return bound
        # A run keeps its form as it passes in and out of `jit`, where nothing can be measured.
        if isinstance(iterate, JointIterate):
            return dataclasses.replace(bound, even_curvature=False)
        if is_traced(bound):
            return dataclasses.replace(bound, assumed_even=iterate is not None)
        flat, structure = flatten(shapes_of(x))
        with jax.ensure_compile_time_eval():
            even, conclusive = _measure_evenness((structure, tuple(flat)), bound)
        verdict = None if even and not conclusive else bool(even)
        return dataclasses.replace(bound, even_curvature=verdict)

    def _iteration(self, model: Model, x: Blocks, recording: bool) -> Iteration:
        reduced, even = Reduced(model), model.bound.even_curvature
        if model.bound.g is not None:
            return (_splitting.Splitting if _splitting.applies(reduced, x) else Nested)(reduced)
        if model.bound.G_with_metric is not None:
            return HintedSecant(reduced)
        if even is None:  # the joint form assumes nothing, so take it where it is cheap or in doubt
            cheap = is_small(reduced, x) or (len(x) == 1 and not reduced.F_is_ridge(x))
            even = model.bound.assumed_even or not (cheap or has_visible_weights(reduced, x))
        return (even and _factorization_form(reduced, x)) or Joint(reduced)


def _factorization_form(model: Reduced, x: Blocks) -> Iteration | None:
    """The form, if any, that suits this problem where its curvature is even."""
    if model.original.coupling.wide or not model.G_elementwise or _suits_newton(model, x):
        return None
    forms = [model.block_form(fill(x, 0), i) for i in range(len(x))]
    if all(form.axis is not None for form in forms):
        fixed_target = _least_squares.applies(model, x)
        return (_least_squares.LeastSquares if fixed_target else Alternating)(model, forms)
    smooth = all(term is None for term in model.terms)
    multilinear = len(x) > 1 and all(form.affine for form in forms)
    return Secant(model) if smooth and multilinear and size(x) >= LEAST_UNKNOWNS else None


def _suits_newton(model: Reduced, x: Blocks) -> bool:
    """Alternating takes F's curvature as one number a block, which a small problem need not."""
    few = size(x) <= _FEW_UNKNOWNS and is_small(model, x)
    return few and (len(x) == 1 or not has_diagonal_hessian(model.F, x))


@functools.partial(jax.jit, static_argnums=0)
def _measure_evenness(layout: Any, bound: Bound) -> tuple[Any, bool]:
    """Whether G and F look even, and whether that settles it.

    It does not where F is too general for its diagonal to tell, or where h may hide units.
    """
    with full_precision():
        model, x = Reduced(Model(bound)), layout[0].unflatten(layout[1])
        form = _factorization_form(model, x)
        if form is None:
            return True, False
        return has_even_curvature(model, x), isinstance(form, Alternating) and model.F_is_ridge(x)
