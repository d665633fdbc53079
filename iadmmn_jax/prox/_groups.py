"""Terms on the norms of groups of entries, and on singular values."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from iadmmn_jax._util import _checks
from iadmmn_jax._util._trees import Tree, ratio, tmap, total

from ._sets import along_axis
from ._term import Term, each_leaf, indicator, slack, squared, weight_of


def _lengths(v: Array, axis: int | None) -> Array:
    """Euclidean norms whose derivative at 0 is 0, not NaN."""
    squares = jnp.sum(squared(v), axis, keepdims=axis is not None)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _per_group(weight: Any, lengths: Array) -> Array:
    fits = jnp.ndim(weight) == 1 and jnp.size(weight) == lengths.size
    return jnp.reshape(weight, lengths.shape) if fits else weight


@functools.cache
def _group_functions(axis: int | None) -> tuple[Any, Any]:
    def value(weight: Any, x: Tree) -> Array:
        lengths = tmap(lambda v: _lengths(v, axis), x)
        return total(each_leaf(lambda n, w: _per_group(w, n) * n, lengths, weight))

    def prox(weight: Any, v: Tree, step: Any) -> Tree:
        def shrink(z: Array, w: Any) -> Array:
            lengths = _lengths(z, axis)
            return z * jnp.maximum(1 - ratio(step * _per_group(w, lengths), lengths, 2), 0)

        return each_leaf(shrink, v, weight)

    return value, prox


def group_l2(weight: Any = 1.0, axis: int | None = -1) -> Term:
    """The sum of weight |group|. Convex.

    A group runs along `axis`, or is a whole array for None. `weight` is one number, or one a group.
    """
    weight = weight_of("weight", weight)
    value, prox = _group_functions(axis)
    return Term(Partial(value, weight), Partial(prox, weight), True)


def _ball_value(radius: Any, x: Tree) -> Array:
    return indicator(total(tmap(squared, x)) <= (radius * (1 + slack(x))) ** 2)


def _ball_prox(radius: Any, v: Tree, step: Any) -> Tree:
    # optax's projection has a NaN derivative at the centre.
    square = total(tmap(squared, v))
    outside = square > radius**2
    factor = jnp.where(outside, radius * jax.lax.rsqrt(jnp.where(outside, square, 1)), 1)
    return tmap(lambda leaf: factor * leaf, v)


def _ball_slice_value(radius: Array, x: Array) -> Array:
    return _ball_value(radius[0], x)


def _ball_slice_prox(radius: Array, v: Array, step: Any) -> Tree:
    return _ball_prox(radius[0], v, step)


def l2_ball(radius: Any = 1.0, axis: int | None = None) -> Term:
    """The constraint |x| <= radius: on the whole block, or on each slice along `axis`. Convex."""
    _checks.scalar("radius", radius)
    radius = weight_of("radius", radius)
    value, prox = _ball_value, _ball_prox
    if axis is not None:
        value, prox = along_axis(_ball_slice_value, _ball_slice_prox, axis)
    return Term(Partial(value, radius), Partial(prox, radius), True)


def _need_matrix(name: str, v: Array) -> Array:
    if jnp.ndim(v) != 2:
        raise ValueError(f"{name} needs a matrix, got shape {jnp.shape(v)}")
    return v


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().T


@jax.custom_jvp
def _shrink_spectrum(v: Array, amount: Array) -> Array:
    left, values, right = jnp.linalg.svd(v, full_matrices=False)
    return (left * jnp.maximum(values - amount, 0)) @ right


def _spectral_tangent(v: Array, dv: Array, mapped: Any) -> tuple[Array, Array]:
    """U g(s) V' and its derivative, which unlike the SVD's is finite at equal singular values.

    `mapped(s)` gives g, its slope, and its derivative in any other parameter.
    """
    if v.shape[0] < v.shape[1]:
        value, tangent = _spectral_tangent(v.T, dv.T, mapped)
        return value.T, tangent.T
    left, s, right = jnp.linalg.svd(v, full_matrices=False)
    g, slope, shift = mapped(s)
    gap, inner = s[:, None] - s, _adjoint(left) @ dv @ _adjoint(right)
    apart = jnp.abs(gap) > slack(v) * s[0]
    even = jnp.where(apart, (g[:, None] - g) / jnp.where(apart, gap, 1), slope)
    odd = ratio(g[:, None] + g, s[:, None] + s)
    core = (
        even * (inner + _adjoint(inner)) / 2 + odd * (inner - _adjoint(inner)) / 2 + jnp.diag(shift)
    )
    outside = (dv @ _adjoint(right) - left @ inner) * ratio(g, s)
    return (left * g) @ right, (left @ core + outside) @ right


@_shrink_spectrum.defjvp
def _shrink_spectrum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (v, amount), (dv, d_amount) = primals, tangents

    def mapped(s: Array) -> Any:
        alive = (s > amount).astype(s.dtype)
        return alive * (s - amount), alive, -alive * d_amount

    return _spectral_tangent(v, dv, mapped)


def _nuclear_value(weight: Any, x: Tree) -> Array:
    return weight * total(tmap(lambda v: jnp.linalg.svdvals(_need_matrix("nuclear_norm", v)), x))


def _nuclear_prox(weight: Any, v: Tree, step: Any) -> Tree:
    return tmap(lambda z: _shrink_spectrum(_need_matrix("nuclear_norm", z), step * weight), v)


def nuclear_norm(weight: Any = 1.0) -> Term:
    """weight times the sum of a matrix's singular values. Convex."""
    _checks.scalar("weight", weight)
    weight = weight_of("weight", weight)
    return Term(Partial(_nuclear_value, weight), Partial(_nuclear_prox, weight), True)


@jax.custom_jvp
def _polar(v: Array) -> Array:
    left, _, right = jnp.linalg.svd(v, full_matrices=False)
    return left @ right


_polar.defjvp(lambda v, dv: _spectral_tangent(v[0], dv[0], lambda s: (0 * s + 1, 0 * s, 0 * s)))


def _orthonormal_value(x: Tree) -> Array:
    return indicator(tmap(lambda v: jnp.abs(_adjoint(v) @ v - jnp.eye(v.shape[1])) <= slack(x), x))


def _orthonormal_prox(v: Tree, step: Any) -> Tree:
    for leaf in jax.tree.leaves(v):
        if _need_matrix("orthonormal", leaf).shape[0] < leaf.shape[1]:
            raise ValueError(f"a matrix of shape {leaf.shape} cannot have orthonormal columns")
    return tmap(_polar, v)


def orthonormal() -> Term:
    """The constraint X'X = I. Not convex."""
    return Term(_orthonormal_value, _orthonormal_prox)
