"""Follow the objective outwards along a ray, with no length to go by."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._trees import Blocks

_GROWTH = 4  # of the length, from one point to the next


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
