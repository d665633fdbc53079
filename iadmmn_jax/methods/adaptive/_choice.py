"""Which form of `Adaptive` a problem gets. docs/methods.md has the same rule as a table."""

import dataclasses
import functools
from typing import Literal

from iadmmn_jax._local._kinds import FEW_UNKNOWNS, kind_of_model
from iadmmn_jax._local._quadratic import Quadratic
from iadmmn_jax._model._curvature import BlockForm
from iadmmn_jax._model._evenness import has_visible_weights
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._tracing._structure import degree, has_diagonal_hessian
from iadmmn_jax._util._trees import Blocks, fill, size

Form = Literal["interior", "splitting", "nested", "alternating", "secant", "joint"]

_LEAST_FOR_SECANTS = 10_000  # unknowns; with fewer, the joint form's fast last steps pay
_MOST_WORK_ON_A_LOSS = 2e8  # in the band; beyond, splitting's many cheap steps are the faster


def choose_form(facts: "Facts") -> Form:
    model = facts.model
    if model.bound.g is not None:
        large = not facts.kind.is_matrix and model.bound.even_curvature is not False
        splits = large and facts.convex_quadratic
        if model.bound.sparsity and not (splits and facts.is_wide_loss):
            return "interior"
        return "splitting" if splits else "nested"
    if model.bound.G_with_metric is not None:
        return "secant"
    if not facts.even or model.original.coupling.wide or not model.G_elementwise:
        return "joint"
    if facts.suits_newton:
        return "joint"
    if all(block.axis is not None for block in facts.blocks):
        return "alternating"
    if facts.multilinear and not model.has_terms and size(facts.x) >= _LEAST_FOR_SECANTS:
        return "secant"
    return "joint"


@dataclasses.dataclass
class Facts:
    """What is known of a problem while tracing. Each is worked out only if it is asked for."""

    model: Reduced
    x: Blocks  # gives shapes only
    resumed: str | None = None  # the form of the run that goes on

    @functools.cached_property
    def kind(self) -> type[Quadratic]:
        return kind_of_model(self.model, self.x)

    @functools.cached_property
    def blocks(self) -> list[BlockForm]:
        return [self.model.block_form(fill(self.x, 0), i) for i in range(len(self.x))]

    @property
    def multilinear(self) -> bool:
        return len(self.x) > 1 and all(block.affine for block in self.blocks)

    @property
    def convex_quadratic(self) -> bool:
        """Whether h is affine, F and G are quadratic, and all terms are convex."""
        model, x, g = self.model, self.x, self.model.bound.g
        if not (model.terms_convex and (g is None or g.convex)):
            return False
        return degree(model.h, x).high <= 1 and degree(model.smooth, x, norms=True).high <= 2

    @property
    def is_wide_loss(self) -> bool:
        """Whether g is no constraint and the band is wide, as for an image."""
        bound = self.model.bound
        assert bound.g is not None and bound.sparsity is not None
        losses = all(bound.g.each(lambda term: term.pieces.kinked))
        return losses and bound.sparsity.ordering.band_work > _MOST_WORK_ON_A_LOSS

    @property
    def even(self) -> bool:
        """Whether to take G's curvature as one number, and F's as one a block."""
        model, x = self.model, self.x
        if model.bound.known_even is not None:
            return model.bound.known_even
        # A run keeps its form as it passes in and out of `jit`, where nothing can be measured.
        if self.resumed in ("alternating", "secant", "joint"):
            return self.resumed != "joint"
        # The joint form assumes nothing, so it is taken where it is cheap or in doubt.
        cheap = self.kind.is_matrix or (len(x) == 1 and not model.F_is_ridge(x))
        return not (cheap or has_visible_weights(model, x))

    @property
    def suits_newton(self) -> bool:
        """Alternating takes F's curvature as one number a block, which a small problem need not."""
        x = self.x
        few = size(x) <= FEW_UNKNOWNS and self.kind.is_matrix
        return few and (len(x) == 1 or not has_diagonal_hessian(self.model.F, x))
