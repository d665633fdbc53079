"""Whether a run that has not converged ended because its objective falls without limit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._model import Model, Reduced
from iadmmn_jax._util._trees import Blocks, eps_of

from ._goal import Goal

LEAST_STEPS = 100  # a run that is cut sooner may be on its way to a distant minimum
_NEARLY_FEASIBLE = 1e-2  # the scaled violation of g
_LENGTHS = 520  # on the ray: enough to overflow float64
_POLE = 0.1  # the share of the whole fall that lies within the path's last rounding error

_GROWTH = 4  # of the length, from one point to the next


class Descent(NamedTuple):
    """What the verdict needs to know of a run."""

    early: Array  # the objective's size at the first two checks, or the first at which it is not 0
    feasible: Array  # at the last check whose violation could be measured

    @classmethod
    def first(cls, model: Model) -> "Descent":
        return cls(model.scalar(0), jnp.bool_(True))

    def after(self, objective: Array, violation: Array | None, early: Array) -> "Descent":
        """`violation` is None where there is no g."""
        size = jnp.fmax(self.early, jnp.abs(objective))
        seen = self._replace(early=jnp.where(early | (self.early == 0), size, self.early))
        if violation is None:
            return seen
        feasible = jnp.where(jnp.isfinite(violation), violation < _NEARLY_FEASIBLE, self.feasible)
        return seen._replace(feasible=feasible)

    def is_suspect(self, objective: Array, goal: Goal) -> Array:
        return self.feasible & (objective < jnp.minimum(goal.first_objective, 0))


def is_unbounded(model: Reduced, x: Blocks, descent: Descent, goal: Goal) -> Array:
    """It is if the path from the start leads on to values beside which the early ones are
    rounding, or if it ends in a pole, as that of log(x) does."""
    eps, path = eps_of(x), ot.sub(x, goal.start)
    one, zero = model.scalar(1), model.scalar(0)
    at_x, lowest, length = lowest_on_ray(model, x, path, one, zero, _LENGTHS)
    overflows = at_x < -(float(jnp.finfo(model.dtype).max) ** 0.5)
    deep = ((length > 0) | overflows) & (eps * lowest < -descent.early)
    before = model.objective(along(model, x, path, -eps * one))
    return deep | jnp.isfinite(before) & (before - at_x > _POLE * (goal.first_objective - at_x))


class _Search(NamedTuple):
    at_x: Array
    lowest: Array
    best: Array  # the length at which the objective was lowest
    length: Array  # the next one
    tried: Array
    going: Array


def along(model: Reduced, x: Blocks, direction: Blocks, length: Array) -> Blocks:
    return model.into_domain(ot.add_scale(x, length, direction))


def lowest_on_ray(
    model: Reduced, x: Blocks, direction: Blocks, first: Array, slack: Array, most: int
) -> tuple[Array, Array, Array]:
    """The objective at x, its lowest value on the ray, and the length at which it has that.

    The lengths grow from `first`, until the objective has risen by more than `slack`, or `most`
    have been tried. So the search crosses no hill.
    """

    def visit(last: _Search) -> _Search:
        value = model.objective(along(model, x, direction, last.length))
        return _Search(
            at_x=jnp.where(last.tried == 0, value, last.at_x),
            lowest=jnp.fmin(value, last.lowest),
            best=jnp.where(value < last.lowest, last.length, last.best),
            length=jnp.where(last.tried == 0, first, _GROWTH * last.length),
            tried=last.tried + 1,
            going=(value <= last.lowest + slack) & jnp.isfinite(value) & (last.tried < most),
        )

    zero, inf = model.scalar(0), model.scalar(jnp.inf)
    start = _Search(inf, inf, zero, zero, jnp.int32(0), jnp.bool_(True))
    end = lax.while_loop(lambda search: search.going, visit, start)
    return end.at_x, end.lowest, end.best
