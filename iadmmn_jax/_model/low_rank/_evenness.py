"""Whether the programs of G and F show weights, under which one curvature cannot stand for all."""

from collections.abc import Callable

from jax import Array

from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model._model import Model
from iadmmn_jax._tracing.analyses import _structure
from iadmmn_jax._util._trees import Blocks, Tree


def is_weighted(function: Callable[[Tree], Array], like: Tree) -> bool:
    """Whether `function` is a quadratic that may treat the entries of an array differently."""
    if _structure.degree(function, like).high > 2:
        return False
    uniform = _structure.is_uniform(lambda v: gradient_and_diagonal(function, v)[1], like)
    return not (uniform and _structure.has_diagonal_hessian(function, like))


def has_visible_weights(model: Model, like: Blocks) -> bool:
    return is_weighted(model.G, model.y_like) or is_weighted(model.F, like)
