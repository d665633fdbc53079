"""A certificate that a linear or quadratic program has no minimum: a ray along which it falls."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from iadmmn_jax._stopping._goal import default_tolerance
from iadmmn_jax._util._trees import only_if
from iadmmn_jax._util._vectors import greatest, summed, sums

from ._local import Local

_LONG = 100  # lengths; a shorter move shows no ray, unless it is damped
_MINOR = 0.25, 0.5, 0.75  # powers of eps: an entry with a lesser share of the move may be settling
_BEYOND = 4  # heights: the fall after which the objective must still be falling
_LEFT = 0.1  # of the default tolerance: the share of a row's terms that a linear solve may leave


def is_ray(local: Local, move: Array, damped: Array) -> Array:
    """Whether no bound, row or curvature stops the long part of this `move` of the unknowns.

    Each is tested against its own terms. So the ray is exact for data that differ by rounding.
    A move is `damped` if it leaves more of the slope than the barrier accounts for.
    """

    def search(move: Array) -> Array:
        minor = local.eps ** jnp.array(_MINOR, move.dtype)
        return jnp.any(jax.vmap(functools.partial(_is_ray_above, local, move))(minor))

    return only_if(damped | (local.extents(move)[0] > _LONG), search, move, jnp.bool_(False))


def _is_ray_above(local: Local, move: Array, minor: Array) -> Array:
    barrier, rows = local.barrier, jnp.asarray(local.program.is_row)
    lower, upper, ridge, kinked = barrier.pieces
    extents = jnp.where(rows, 0, jnp.abs(move)) / barrier.units.lengths
    longest = greatest(extents)

    def is_stopped(change: Array) -> Array:
        bounded = jnp.isfinite(jnp.where(change > 0, upper, lower))
        return jnp.where(kinked, ridge > 0, bounded)

    ray = jnp.where((extents > minor * longest) & ~is_stopped(move), move / longest, 0)
    image, terms = local.hessian.times(ray), abs(local.hessian).times(jnp.abs(ray))
    image = jnp.where(jnp.abs(image) > _LEFT * default_tolerance(ray.dtype) * terms, image, 0)
    change = jnp.where(rows, image, ray)
    slopes = local.gradient * ray + jnp.where(
        kinked, jnp.maximum(lower * change, upper * change), 0
    )
    blocked, bent, slope, cancelling, curvature, most_curvature = sums(
        (rows & (image != 0) & is_stopped(image)).astype(ray.dtype),
        (~rows & (image != 0)).astype(ray.dtype),
        slopes,
        jnp.abs(slopes),
        ray * image,
        jnp.abs(ray) * terms,
    )
    clear = default_tolerance(ray.dtype)
    falls = (bent == 0) & (slope < -clear * cancelling) & _keeps_falling(local, ray, slope)
    return (blocked == 0) & (falls | (curvature < -clear * most_curvature))


def _keeps_falling(local: Local, ray: Array, slope: Array) -> Array:
    """An ill-conditioned sum of squares has curvature that its Hessian loses in rounding."""
    far = local.values - _BEYOND * local.objective / slope * ray
    there = jax.jvp(lambda values: local.program.evaluate(values)[0], (far,), (ray,))[1]
    return there - summed(local.gradient * ray) < -slope / 2
