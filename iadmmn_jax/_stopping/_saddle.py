"""Saddles by symmetry, such as U = V = 0 in a factorization.

There the gradient of some entries is exactly 0, so they never move, and the point passes any test
of the gradient. A run that ends with such entries is searched for a way down among them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._local.solvers._conjugate_gradients import Krylov
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._trees import Blocks, dot, eps_of, largest, probe, ratio, tmap

from ._goal import default_tolerance
from ._ray import along, lowest_on_ray

_ITERATIONS = 30  # of conjugate gradients; a symmetric saddle's way down shows in the first few
_NOISE_SHARE = 1e-3  # of their right side, which is otherwise 0 where the gradient rounds to that
_DIFFERENCE = 0.25  # of the distance from x, so that a difference stays on one side of the saddle
_LENGTHS = 60  # on a ray: from the rounding unit to over 1e20
_LAST_DIGITS = 30  # roundings of x, whose effect on the objective is no way down


def unmoved(model: Reduced, x: Blocks, start: Blocks) -> Blocks:
    """1 in each array that is still its start, and in each zero that no f_i holds there; else 0."""

    def of_block(i: int) -> Blocks:
        def of_leaf(v: Array, first: Array) -> Array:
            still = v == first
            return (jnp.all(still) | still & (v == 0) & (model.terms[i] is None)).astype(v.dtype)

        return tmap(of_leaf, x[i], start[i])

    return tuple(map(of_block, range(len(x))))


def way_down(
    model: Reduced, x: Blocks, free: Blocks, objective: Array, tol: Array
) -> tuple[Array, Blocks]:
    """Whether a move of the `free` entries lowers the objective with no rise first, and to where.

    The values decide, as a valley of minima also has slightly negative curvature near it.
    """
    eps = eps_of(x)
    direction, negative, steepest = _negative_curvature(model, x, free)
    # What a point that passes the stopping test may still gain goes with tol squared.
    share = jnp.maximum(tol, default_tolerance(model.dtype)) ** 1.5
    slack = share * jnp.abs(objective) + steepest * (_LAST_DIGITS * eps) ** 2 * dot(x, x)
    first = eps * jnp.maximum(largest(ot.mul(free, x)), 1)

    def search(sign: Array) -> tuple[Array, Array]:
        at_x, lowest, length = lowest_on_ray(model, x, direction, sign * first, slack, _LENGTHS)
        # Where the objective overflows on the ray, any length leaves the saddle.
        return at_x - lowest, jnp.where(jnp.isinf(lowest), sign, length)

    gains, lengths = lax.map(search, jnp.array([1, -1], model.dtype))
    length = jnp.where(gains[0] >= gains[1], lengths[0], lengths[1])
    return negative & (jnp.max(gains) > slack), along(model, x, direction, length)


def _negative_curvature(model: Reduced, x: Blocks, free: Blocks) -> tuple[Blocks, Array, Array]:
    """A direction by conjugate gradients, whether it curves down, and the most curvature met.

    They run at a point just beside x, as the Hessian at a product of three zero factors is 0. Its
    products are differences of gradients, which hold fewer large arrays than exact ones.
    """
    eps, noise = eps_of(x), ot.mul(free, probe(x))
    distance = eps**0.5 * largest(ot.mul(free, x)) + _LAST_DIGITS * eps
    beside = ot.add_scale(x, distance, noise)
    gradient = jax.grad(model.smooth)(beside)
    right = ot.add_scale(_unit(ot.mul(free, gradient)), _NOISE_SHARE, noise)

    def hessian(v: Blocks) -> Blocks:
        length = ratio(_DIFFERENCE * distance, largest(v), 1)
        further = jax.grad(model.smooth)(ot.add_scale(beside, length, v))
        return ot.scale(1 / length, ot.sub(further, gradient))

    def iterate(carry: tuple[Krylov, Blocks, Array]) -> tuple[Krylov, Blocks, Array]:
        last, _, steepest = carry
        new = last.iterate(lambda v: ot.mul(free, hessian(v)), lambda v: v)
        curvature = ratio(jnp.abs(new.curvature), dot(last.direction, last.direction))
        return new, last.direction, jnp.maximum(steepest, curvature)

    def going(carry: tuple[Krylov, Blocks, Array]) -> Array:
        s = carry[0]
        return ((s.taken == 0) | (s.curvature > 0)) & (s.energy > 0) & (s.taken < _ITERATIONS)

    start = Krylov.start(right, lambda v: v), right, model.scalar(0)
    end, direction, steepest = lax.while_loop(going, iterate, start)
    return _unit(direction), end.curvature < 0, steepest


def _unit(direction: Blocks) -> Blocks:
    return ot.scale(ratio(1, largest(direction)), direction)
