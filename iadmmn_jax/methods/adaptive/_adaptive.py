"""The default method."""

import dataclasses
import functools
from typing import Any

import jax

from iadmmn_jax._local._kinds import FEW_UNKNOWNS
from iadmmn_jax._model._evenness import has_even_curvature
from iadmmn_jax._model._model import Bound, Model, Reduced
from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Blocks, flatten, shapes_of, size
from iadmmn_jax.methods._base import Method, Periodic, Stepwise

from ._choice import Facts, choose_form
from ._factoring import sparsity_to_factor
from ._secant import HintedSecant, Secant
from .alternating._alternating import Alternating
from .alternating._least_squares import LeastSquares, has_fixed_target
from .interior._interior import Interior
from .joint._joint import Joint
from .multipliers._nested import Nested
from .multipliers._splitting import Splitting


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Adaptive(Method):
    """The default method. It has no settings, and returns the best point that it has checked.

    It replaces the paper's scalar bounds on curvature by the Gauss-Newton metric of h and the
    local curvature of G. Where h is affine in each block, with rows that share one Gram matrix,
    and G is elementwise, it is an over-relaxed ADMM with exact block steps and an adaptive beta.
    On any other problem the penalty is the curvature of G itself, which keeps y = h(x), and all
    blocks move together by a damped Gauss-Newton or Newton step; or, in a large factorization, by a
    quasi-Newton step. With a g it is an interior-point method, or a method of multipliers.
    docs/methods.md gives the steps, the safeguard and what is guaranteed.
    """

    def _inspect(self, bound: Bound, x: Blocks, resumed: str | None) -> Bound:
        """Find what the choice of form needs from the data, where it can be read."""
        if bound.g is None:
            bound = self._with_evenness(bound, x, resumed)
        return dataclasses.replace(bound, sparsity=sparsity_to_factor(bound, x))

    def _with_evenness(self, bound: Bound, x: Blocks, resumed: str | None) -> Bound:
        """Measure whether the curvature is even, where that can be done and may matter."""
        decided = bound.even_curvature is not None or resumed == "joint"
        if decided or (len(x) == 1 and size(x) <= FEW_UNKNOWNS) or is_traced(bound):
            return bound
        flat, structure = flatten(shapes_of(x))
        with jax.ensure_compile_time_eval():
            even, conclusive = _measure_evenness((structure, tuple(flat)), bound)
        verdict = None if even and not conclusive else bool(even)
        return dataclasses.replace(bound, measured_even=verdict)

    def _iteration(
        self, model: Model, x: Blocks, recording: bool, resumed: str | None
    ) -> Stepwise | Periodic:
        reduced = Reduced(model)
        facts = Facts(reduced, x, resumed)
        match choose_form(facts):
            case "interior":
                return Interior(reduced, x)
            case "splitting":
                return Splitting(reduced)
            case "nested":
                return Nested(reduced, facts.kind)
            case "alternating":
                variant = LeastSquares if has_fixed_target(reduced, x) else Alternating
                return variant(reduced, facts.blocks)
            case "secant":
                return (Secant if model.bound.G_with_metric is None else HintedSecant)(reduced)
            case "joint":
                return Joint(reduced, facts.kind)


@functools.partial(jax.jit, static_argnums=0)
@full_precision()
def _measure_evenness(layout: Any, bound: Bound) -> tuple[Any, bool]:
    """Whether G and F look even, and whether that settles it.

    It does not where F is too general for its diagonal to tell, or where h may hide units.
    """
    model = Reduced(Model(dataclasses.replace(bound, measured_even=True)))
    x = layout[0].unflatten(layout[1])
    form_if_even = choose_form(Facts(model, x))
    if form_if_even == "joint":
        return True, False
    return has_even_curvature(model, x), form_if_even == "alternating" and model.F_is_ridge(x)
