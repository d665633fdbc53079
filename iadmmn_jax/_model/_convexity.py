"""Prove that the objective is convex around a point, from the programs of its functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._tracing.analyses._structure import degree, has_diagonal_hessian
from iadmmn_jax._util._trees import Blocks, Tree, is_complex, leaves

from ._curvature import gradient_and_diagonal
from ._model import Reduced


def is_convex_at(model: Reduced, x: Blocks) -> Any:
    """True of convex terms, and losses of affine functions that curve upwards. No hint is read."""
    F, g, args = model.traced.F, model.traced.g, model.traced.args
    if not (model.terms_convex and (g is None or g.convex)) or degree(model.h, x).high > 1:
        return False
    of_G = _curves_upwards(lambda y: model.traced.G(y, args), model.h(x))
    if F is None or of_G is False:
        return of_G
    if (
        F.only is not None
        or degree(lambda x: F.outer_sum(x, args)[1] or [0.0], x[: model.blocks]).high > 1
    ):
        return False
    loss, arguments = F.outer_sum(x[: model.blocks], args)
    return of_G & (not leaves(arguments) or _curves_upwards(loss, arguments))


def _curves_upwards(loss: Callable[[Tree], Array], at: Tree) -> Any:
    """No curvature is enough only in a quadratic, where it cannot change nearby."""
    if is_complex(at) or not has_diagonal_hessian(loss, at):
        return False
    compare = jnp.greater_equal if degree(loss, at).high <= 2 else jnp.greater
    curvatures = leaves(gradient_and_diagonal(loss, at)[1])
    return functools.reduce(jnp.logical_and, (jnp.all(compare(d, 0)) for d in curvatures))
