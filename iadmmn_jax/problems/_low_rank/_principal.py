"""The principal components of a product of two factors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import eps_of, ratio

_ROUNDINGS = 10  # of the largest singular value, under which two are equal and one is 0


@full_precision()
def principal_factors(U: Any, V: Any, biases: Any = None) -> tuple[Array, ...]:
    """The same product U V, from orthogonal columns of U and rows of V, by falling size.

    A column and its row have the same norm, the root of a singular value of U V. The entry of
    largest size in each column of U is positive. A component of size 0 has the derivative 0.

    Given `biases` = (a, b), it first takes the means out of U's columns and V's rows, and returns
    (U, V, a, b) with the same U V + a 1' + 1 b'.

    >>> import iadmmn_jax as ia, numpy as np
    >>> U, V = ia.problems.principal_factors(np.eye(2), np.diag([-1.0, -4.0]))
    >>> U.round(3).tolist()[1], V.round(3).tolist()[0][1]
    ([2.0, 0.0], -2.0)
    """
    if np.ndim(U) != 2 or np.ndim(V) != 2 or np.shape(U)[1] != np.shape(V)[0]:
        raise ValueError(f"U must be m by r, and V r by n; got {np.shape(U)} and {np.shape(V)}")
    U, V = 1.0 * jnp.asarray(U), 1.0 * jnp.asarray(V)
    if biases is None:
        return _principal(U, V)
    if [np.shape(part) for part in biases] != [U.shape[:1], V.shape[1:]]:
        raise ValueError(f"biases must be (a, b), of shapes ({len(U)},) and ({V.shape[1]},)")
    down, across = jnp.mean(U, 0), jnp.mean(V, 1)
    a, b = biases[0] + (U - down) @ across, biases[1] + down @ V
    return *_principal(U - down, V - across[:, None]), a, b


@jax.custom_jvp
def _principal(U: Array, V: Array) -> tuple[Array, Array]:
    (left, of_U), (right, of_V) = jnp.linalg.qr(U), jnp.linalg.qr(V.T)
    turn, values, other = jnp.linalg.svd(of_U @ of_V.T, full_matrices=False)
    left, right = left @ turn, right @ other.T
    peaks = jnp.take_along_axis(left, jnp.argmax(jnp.abs(left), 0)[None], 0)
    scales = jnp.where(peaks < 0, -1, 1) * jnp.sqrt(values)
    idle = (0, 0), (0, U.shape[1] - len(values))  # a rank above m or n leaves zeros
    return jnp.pad(left * scales, idle), jnp.pad(right * scales, idle).T


@_principal.defjvp
@full_precision()
def _principal_jvp(primals: Any, tangents: Any) -> Any:
    """That of the SVD of U V. JAX's own goes through a QR, which has none at a lower rank."""
    (U, V), (dU, dV), (P, Q) = primals, tangents, _principal(*primals)
    values = jnp.sum(P * P, 0)
    least = _ROUNDINGS * eps_of(P) * jnp.max(values)
    roots = jnp.where(values > least, jax.lax.rsqrt(jnp.where(values > least, values, 1)), 0)
    left, right = P * roots, Q.T * roots
    down, across = dU @ (V @ right) + U @ (dV @ right), dV.T @ (U.T @ left) + V.T @ (dU.T @ left)

    def tangent(basis: Array, image: Array) -> Array:
        inner, gaps = basis.T @ image, values - values[:, None]
        apart = jnp.abs(gaps) > least
        turn = (values * inner + values[:, None] * inner.T) / jnp.where(apart, gaps, 1)
        turn = jnp.where(apart, turn, inner) * ratio(values, values + values[:, None])
        return (image + basis @ (turn - inner)) * roots

    return (P, Q), (tangent(left, down), tangent(right, across).T)
