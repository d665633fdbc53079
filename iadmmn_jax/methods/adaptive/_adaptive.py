"""The default method: which of its forms a problem gets."""

import dataclasses

import jax

from iadmmn_jax._model._evenness import measure_evenness
from iadmmn_jax._model._model import Bound, Model, Reduced
from iadmmn_jax._tracing._structure import has_diagonal_hessian
from iadmmn_jax._util._trees import Blocks, fill, size
from iadmmn_jax.methods._base import Iteration, Method

from ._secant import LEAST_UNKNOWNS, Secant
from .alternating import _least_squares
from .alternating._alternating import Alternating
from .joint._joint import Joint
from .joint._quadratic import is_small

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

    def _inspect(self, bound: Bound, x: Blocks) -> Bound:
        # Only a factorization can get a form that depends on it.
        if bound.even_curvature is not None or (len(x) == 1 and size(x) <= _FEW_UNKNOWNS):
            return bound
        return dataclasses.replace(bound, even_curvature=measure_evenness(bound, x))

    def _iteration(self, model: Model, x: Blocks, recording: bool) -> Iteration:
        reduced = Reduced(model)
        even = model.bound.even_curvature
        uneven = is_small(reduced, x) if even is None else not even
        if (
            not (model.coupling.wide or uneven)
            and model.G_elementwise
            and not _suits_newton(reduced, x)
        ):
            forms = [reduced.block_form(fill(x, 0), i) for i in range(len(x))]
            if all(form.axis is not None for form in forms):
                if _least_squares.applies(reduced, x):
                    return _least_squares.LeastSquares(reduced, forms)
                return Alternating(reduced, forms)
            smooth = all(term is None for term in model.terms)
            multilinear = len(x) > 1 and all(form.affine for form in forms)
            if smooth and multilinear and size(x) >= LEAST_UNKNOWNS:
                return Secant(reduced)
        return Joint(reduced)


def _suits_newton(model: Reduced, x: Blocks) -> bool:
    """Alternating takes F's curvature as one number a block, which a small problem need not."""
    return (
        size(x) <= _FEW_UNKNOWNS
        and is_small(model, x)
        and (len(x) == 1 or not has_diagonal_hessian(model.F, x))
    )
