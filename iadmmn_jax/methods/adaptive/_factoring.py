"""Which problems have their Hessian factored as a sparse matrix."""

from iadmmn_jax._local._kinds import FEW_UNKNOWNS
from iadmmn_jax._model._layouts import Wanted, layout_of
from iadmmn_jax._model._model import Reduced, TracedProblem
from iadmmn_jax._model._program import is_program
from iadmmn_jax._sparse._layout import Layout
from iadmmn_jax._tracing.analyses._structure import has_dense_product
from iadmmn_jax._util._fallbacks import note_fallback
from iadmmn_jax._util._trees import Blocks, size

from ._choice import Facts, choose_form

_MOST_WORK, _MOST_ENTRIES = 1e11, 1e8  # of one factorization: seconds, and under a gigabyte
# A fit also converges by conjugate gradients, so its factors must be cheap, and mostly a band.
_MOST_WORK_IN_A_FIT, _LARGEST_BORDER = 5e9, 0.25


def sparsity_to_factor(traced: TracedProblem, x: Blocks, forced: str | None) -> Layout | None:
    if traced.g is not None:
        return _of_program(traced, x) if forced in (None, "interior") else None
    return _of_fit(traced, x, _WANTED[forced]) if forced in _WANTED else None


def _of_program(traced: TracedProblem, x: Blocks) -> Layout | None:
    if not is_program(traced):
        return None
    layout = layout_of(traced, x, _always)
    if layout and layout.ordering.work <= _MOST_WORK and layout.ordering.entries <= _MOST_ENTRIES:
        return layout
    note_fallback("this program is too large to factor, so it does not get the interior form")
    return None


def _of_fit(traced: TracedProblem, x: Blocks, wanted: Wanted) -> Layout | None:
    """The first tests cost nothing, so that a dense problem compiles no later for the search."""
    plain = (
        traced.B is None and not any(traced.terms) and not (traced.even_curvature or traced.tiled)
    )
    if not plain or size(x) <= FEW_UNKNOWNS or has_dense_product(traced.h.body.jaxpr):
        return None
    if (layout := layout_of(traced, x, wanted)) is None:
        return None
    ordering = layout.ordering
    pays = ordering.work <= _MOST_WORK_IN_A_FIT and ordering.border <= _LARGEST_BORDER * size(x)
    return layout if pays and ordering.width else None


def _always(model: Reduced, x: Blocks) -> bool:
    return True


def _is_large_fit(model: Reduced, x: Blocks) -> bool:
    return not Facts(model, x).kind.is_matrix and model.G_elementwise and model.F_is_ridge(x)


def _is_large_joint_fit(model: Reduced, x: Blocks) -> bool:
    return _is_large_fit(model, x) and choose_form(Facts(model, x)) == "joint"


_WANTED: dict[str | None, Wanted] = {None: _is_large_joint_fit, "joint": _is_large_fit}
