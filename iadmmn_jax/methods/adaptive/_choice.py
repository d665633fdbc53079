"""Which form of `Adaptive` a problem gets, and why. docs/methods.md has the rule as a table."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from iadmmn_jax._local._kinds import FEW_UNKNOWNS, kind_of_model
from iadmmn_jax._local._quadratic import Quadratic
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model._program import is_program
from iadmmn_jax._model.low_rank._evenness import has_visible_weights
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._tracing.analyses._structure import degree
from iadmmn_jax._tracing.analyses._values import UnprovenError
from iadmmn_jax._util._trees import Blocks, flatten, leaves, shapes_of, size

_LEAST_FOR_SECANTS = 10_000  # unknowns; with fewer, the joint form's fast last steps pay
_MOST_WORK_ON_A_LOSS = 2e8  # in the band; beyond, splitting's many cheap steps are the faster

_NO_G, _A_G = "there is no g", "there is a g"
_UNEVEN = "the curvature is hinted to be uneven"
_SMALL = "the problem is so small that Newton steps on all of x cost little"


@dataclasses.dataclass
class Facts:
    """What is known of a problem while tracing. Each is worked out only if it is asked for."""

    model: Reduced
    x: Blocks  # gives shapes only

    @functools.cached_property
    def kind(self) -> type[Quadratic]:
        return kind_of_model(self.model, self.x)

    @functools.cached_property
    def structure(self) -> LowRank | str:
        """The low-rank model, or why the problem is none."""
        try:
            return LowRank(self.model, self.x)
        except UnprovenError as error:
            return str(error)

    @property
    def low_rank(self) -> LowRank:
        assert isinstance(self.structure, LowRank)
        return self.structure

    @property
    def few_unknowns(self) -> bool:
        return size(self.x) <= FEW_UNKNOWNS and self.kind.is_matrix

    @property
    def multilinear(self) -> bool:
        """Whether h is affine in each of several leaves, or is hinted so in each of its blocks."""
        if None not in self.model.affine or False in self.model.affine:
            return len(self.x) > 1 and all(self.model.affine)
        flat, structure = flatten(shapes_of(self.x))

        def degree_in(k: int) -> float:
            return degree(lambda parts: self.model.h(structure.unflatten(parts)), flat, only=k).high

        return len(flat) > 1 and all(degree_in(k) <= 1 for k in range(len(flat)))


Reason = Callable[[Facts], str | None]


def _none(facts: Facts) -> None:
    return None


class Form(NamedTuple):
    obstacle: Reason  # why it cannot solve the problem
    drawback: Reason = _none  # why a later form suits the problem better


def _obstacle_to_interior(facts: Facts) -> str | None:
    traced = facts.model.traced
    if traced.g is None:
        return _NO_G
    if not is_program(traced):
        return "a term is not one of the piecewise ones, on real entries"
    return None if traced.sparsity else "the Hessian is too large to factor"


def _drawback_of_interior(facts: Facts) -> str | None:
    traced = facts.model.traced
    assert traced.g is not None and traced.sparsity is not None
    losses = all(traced.g.each(lambda term: term.pieces.kinked))
    wide = losses and traced.sparsity.ordering.band_work > _MOST_WORK_ON_A_LOSS
    if wide and not (_drawback_of_splitting(facts) or _obstacle_to_splitting(facts)):
        return "g has only losses, and the Hessian's band is wide, as for an image"
    return None


def _obstacle_to_splitting(facts: Facts) -> str | None:
    model, g = facts.model, facts.model.traced.g
    if g is None:
        return _NO_G
    if not (model.terms_convex and g.convex):
        return "a term is not convex"
    if degree(model.h, facts.x).high > 1:
        return "h is not affine"
    return "F or G is not quadratic" if degree(model.smooth, facts.x).high > 2 else None


def _drawback_of_splitting(facts: Facts) -> str | None:
    if facts.model.traced.even_curvature is False:
        return _UNEVEN
    return _SMALL if facts.kind.is_matrix else None


def _obstacle_to_nested(facts: Facts) -> str | None:
    return _NO_G if facts.model.traced.g is None else None


def _obstacle_to_joint(facts: Facts) -> str | None:
    return None if facts.model.traced.g is None else _A_G


def _obstacle_to_alternating(facts: Facts) -> str | None:
    if reason := _obstacle_to_joint(facts):
        return reason
    if facts.model.traced.tiled:
        return "the table is in tiles"
    return facts.structure if isinstance(facts.structure, str) else None


def _drawback_of_alternating(facts: Facts) -> str | None:
    model, x, view = facts.model, facts.x, facts.low_rank
    if model.traced.even_curvature is False:
        return _UNEVEN
    plain = model.F_elementwise(x) or model.F_is_centred_ridge(x)
    if facts.few_unknowns and (len(view.factors) == 1 or not plain):
        return _SMALL
    if view.multilinear or model.traced.even_curvature:
        return None
    if facts.kind.is_matrix:
        return _SMALL
    return None if model.F_is_ridge(x) else "h is affine, and F is not a ridge"


def _obstacle_to_secant(facts: Facts) -> str | None:
    model = facts.model
    if model.traced.g is not None:
        return _A_G
    if model.has_terms:
        return "there is a term f_i"
    if model.original.coupling.wide:
        return "B is wide"
    if model.traced.tiled:
        return None if model.traced.B is None else "there is a B"
    return None if model.G_elementwise else "G is not a sum of functions of one entry each"


def _drawback_of_secant(facts: Facts) -> str | None:
    model, even = facts.model, facts.model.traced.even_curvature
    if model.traced.tiled:
        return None
    if size(facts.x) < _LEAST_FOR_SECANTS:
        return f"there are under {_LEAST_FOR_SECANTS:,} unknowns"
    if not facts.multilinear:
        return "h is not affine in each of several arrays"
    if even is None and has_visible_weights(model, facts.x):
        return "G or F is a quadratic with uneven weights"
    return _UNEVEN if even is False else None


# The first form with neither an obstacle nor a drawback is taken.
FORMS = {
    "interior": Form(_obstacle_to_interior, _drawback_of_interior),
    "splitting": Form(_obstacle_to_splitting, _drawback_of_splitting),
    "nested": Form(_obstacle_to_nested),
    "alternating": Form(_obstacle_to_alternating, _drawback_of_alternating),
    "secant": Form(_obstacle_to_secant, _drawback_of_secant),
    "joint": Form(_obstacle_to_joint),
}


def reason_against(name: str, facts: Facts) -> str | None:
    small_fit = len(leaves(facts.x)) == 1 and facts.few_unknowns and not _obstacle_to_joint(facts)
    if name == "alternating" and small_fit:  # it need not wait for the search for factors
        return _SMALL
    return FORMS[name].obstacle(facts) or FORMS[name].drawback(facts)


def choose_form(facts: Facts, forced: str | None = None) -> str:
    if forced is None:
        return next(name for name in FORMS if not reason_against(name, facts))
    if obstacle := FORMS[forced].obstacle(facts):
        raise ValueError(f"the form {forced!r} cannot solve this problem: {obstacle}")
    return forced
