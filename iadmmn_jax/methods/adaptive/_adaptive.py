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
from .alternating._alternating import Alternating, reason_not_to_sweep
from .alternating._row_secant import RowSecant
from .interior._interior import Interior
from .joint._joint import Joint
from .multipliers._nested import Nested
from .multipliers._splitting import Splitting
from .secant._diagonal import DiagonalSecant
from .secant._tiled import TiledSecant


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Adaptive(Method):
    """The default method. It needs no settings.

    It replaces the paper's scalar bounds on curvature by the Gauss-Newton metric of h and the
    local curvature of G. A low-rank model gets sweeps of an over-relaxed ADMM while they gain, and
    then L-BFGS steps in a metric for each row. On any other problem the penalty is the curvature of
    G itself, which keeps y = h(x), and all blocks move together by a damped Gauss-Newton or Newton
    step. With a g it is an interior-point method, or a method of multipliers. docs/methods.md gives
    each form's steps, and `explain` tells which form a problem gets.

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
            case "secant" if model.traced.tiled:
                return TiledSecant(reduced, x)
            case "alternating" if not reason_not_to_sweep(facts.low_rank):
                return Alternating(facts.low_rank, x)
            case "alternating" | "secant" as form if not isinstance(facts.structure, str):
                return RowSecant(facts.low_rank, x, form)
            case "secant":
                return DiagonalSecant(reduced, x)
            case _:
                return Joint(reduced, facts.kind)
