"""How the joint form damps each entry: in a usual step, and in one that confirms."""

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._util._trees import (
    Blocks,
    eps_of,
    ratio,
    tmap,
    total,
)
from iadmmn_jax.methods.adaptive._feasible import magnitude

from . import _remaining, _trial
from ._dense import least_damping
from ._iterate import Iterate
from ._quadratic import Hessian, Quadratic, Subproblem

_FADE = 0.7  # what a step keeps of the larger curvature that earlier steps met
_MOST_BEND = 100  # times the Gauss-Newton curvature; less is left to the damping


def remembered(new: Array, old: Array) -> Array:
    """Remembering larger curvature keeps an entry from running off where its column vanishes."""
    return jnp.clip(_FADE * old, new, jnp.where(new > 0, new / eps_of(new), jnp.inf))


def usual_problem(local: Quadratic, iterate: Iterate) -> Subproblem:
    scale = positive(iterate.scale, local)

    def damping(d: Array, bend: Array) -> Array:
        # Where h bends far more than it slopes, a Gauss-Newton step would throw the entry away.
        missed = jnp.where(iterate.hessian.newton, 0, jnp.maximum(bend - _MOST_BEND * d, 0))
        return iterate.damping * d + missed

    return Subproblem(
        hessian=iterate.hessian,
        damping=tmap(damping, scale, local.bend),
        steps=tmap(lambda d: 1 / ((1 + iterate.damping) * d), scale),
        stiffness=jnp.maximum(_FADE * iterate.stiffness, 1),
        thorough=jnp.bool_(False),
        negligible=local.model.scalar(0),
    )


def thorough_problem(local: Quadratic, iterate: Iterate, metric: Blocks, tol: Array) -> Subproblem:
    """The undamped model. Newton's term is left out unless it is needed.

    Off the floor of a stiff valley, that term shortens the step and hides the descent.
    """
    bends = total(tmap(jnp.greater, local.bend, local.curvature)) > 0
    newton = iterate.hessian.newton | (iterate.trials == 0) | bends
    least = least_damping(metric) if iterate.diagonals is None else eps_of(metric)
    return Subproblem(
        hessian=Hessian.exact(local.model)._replace(newton=newton),
        damping=ot.scale(least, metric),
        steps=tmap(jnp.reciprocal, metric),
        stiffness=local.model.scalar(1),
        thorough=jnp.bool_(True),
        negligible=_remaining.negligible(local, metric, tol),
    )


def positive(curvature: Blocks, local: Quadratic) -> Blocks:
    """An entry with no curvature gets the one at which a step would use up the objective."""
    objective = _trial.FIRST_DAMPING * magnitude((local.F, local.f, local.G))

    def entry(d: Array, g: Array) -> Array:
        stand_in = g * ratio(g, objective)
        return jnp.where(d > 0, d, jnp.where((stand_in > 0) & jnp.isfinite(stand_in), stand_in, 1))

    return tmap(entry, curvature, local.gradient)
