"""The default method."""

import dataclasses

import jax

from iadmmn_jax._model._model import Model, Reduced, TracedProblem
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._util import _checks
from iadmmn_jax._util._trees import Blocks
from iadmmn_jax.methods._base import Periodic, Stepwise
from iadmmn_jax.methods._method import Method

from ._choice import FORMS, Facts, choose_form
from ._explanation import explanation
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
    """The default method. It needs no settings.

    It replaces the paper's scalar bounds on curvature by the Gauss-Newton metric of h and the
    local curvature of G. A low-rank model gets an over-relaxed ADMM with exact steps in each factor
    and an adaptive penalty. On any other problem the penalty is the curvature of G itself, which
    keeps y = h(x), and all blocks move together by a damped Gauss-Newton or Newton step. With a g
    it is an interior-point method, or a method of multipliers. docs/methods.md gives each form's
    steps and the point that it returns, and `explain` tells which form a problem gets.

    Attributes:
        form: One of the names in `Solution.form`, to force that form. Where it cannot apply, a
            `ValueError` names the condition.
    """

    form: str | None = dataclasses.field(default=None, metadata={"static": True})
    _if_diverged = ""

    def __post_init__(self) -> None:
        _checks.choice("form", self.form, (None, *FORMS))

    def _inspect(self, problem: Problem, traced: TracedProblem, x: Blocks) -> TracedProblem:
        return dataclasses.replace(traced, sparsity=sparsity_to_factor(traced, x, self.form))

    def _explain(self, model: Model, x: Blocks) -> str:
        return explanation(Facts(Reduced(model), x), self.form)

    def _iteration(self, model: Model, x: Blocks, recording: bool) -> Stepwise | Periodic:
        reduced = Reduced(model)
        facts = Facts(reduced, x)
        match choose_form(facts, self.form):
            case "interior":
                return Interior(reduced, x)
            case "splitting":
                return Splitting(reduced)
            case "nested":
                return Nested(reduced, facts.kind)
            case "alternating":
                view = facts.low_rank
                return (LeastSquares if has_fixed_target(view) else Alternating)(view)
            case "secant":
                return (Secant if model.traced.G_with_metric is None else HintedSecant)(reduced)
            case _:
                return Joint(reduced, facts.kind)
