"""Least-squares factorizations: nonnegative, sparse, and the three-way CP decomposition."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax import prox
from iadmmn_jax._model._problem import Hints, Problem
from iadmmn_jax._util import _arrays, _checks
from iadmmn_jax._util._trees import Blocks, dot, drawn


class Data(NamedTuple):
    X: Any
    reg: Any


def _misfit(y: Array, data: Data) -> Array:
    if y.shape != data.X.shape:
        raise ValueError(f"the factors give shape {y.shape}, but X has shape {data.X.shape}")
    return jnp.sum((y - data.X) ** 2) / 2


def _product(x: Blocks, data: Data) -> Array:
    U, V = x
    return U @ V


def _outer_products(x: Blocks, data: Data) -> Array:
    A, B, C = x
    return jnp.einsum("ir,jkr->ijk", A, B[:, None] * C[None])


def _ridge(x: Blocks, data: Data) -> Array:
    return data.reg / 2 * dot(x, x)


def _ridge_on_first(x: Blocks, data: Data) -> Array:
    return data.reg / 2 * jnp.sum(x[0] ** 2)


def _problem(h: Any, F: Any, f: Any, X: Any, reg: Any, order: int) -> Problem:
    X = _arrays.take_floats("X", X)
    if X.ndim != order or X.size == 0:
        raise ValueError(f"X must be a non-empty array with {order} axes, got shape {X.shape}")
    _checks.finite("X", X)
    _checks.nonnegative("reg", reg)
    hints = Hints(L_G=1.0, surrogate="F", F_convex=True, even_curvature=True)
    return Problem(h, _misfit, F, f, args=Data(X, _checks.as_number(reg)), hints=hints)


def nmf(X: Any, reg: Any = 0.0) -> Problem:
    """x = (U, V), both nonnegative:  |U V - X|^2 / 2 + reg (|U|^2 + |V|^2) / 2."""
    return _problem(_product, _ridge, (prox.nonnegative(),) * 2, X, reg, 2)


def sparse_mf(X: Any, weight: Any, reg: Any = 1.0) -> Problem:
    """x = (U, V), with V sparse:  |U V - X|^2 / 2 + reg |U|^2 / 2 + weight sum |V|.

    The ridge on U keeps V from shrinking at U's expense.
    """
    _checks.positive("reg", reg)
    return _problem(_product, _ridge_on_first, (None, prox.l1(weight)), X, reg, 2)


def cp(X: Any, reg: Any = 0.0, nonnegative: bool = False) -> Problem:
    """x = (A, B, C), each with r columns:  |sum_r A_r o B_r o C_r - X|^2 / 2 + reg |x|^2 / 2."""
    terms = (prox.nonnegative(),) * 3 if nonnegative else None
    return _problem(_outer_products, _ridge, terms, X, reg, 3)


def factorization_start(key: Array, X: Any, rank: int, nonnegative: bool = False) -> Blocks:
    """Random factors whose product has the size of X: (U, V) for a matrix, or (A, B, C)."""
    _checks.count("rank", rank)
    X = _arrays.take_floats("X", X)
    if np.ndim(X) not in (2, 3):
        raise ValueError(f"X must have 2 or 3 axes, got shape {np.shape(X)}")
    X = jnp.asarray(X, jnp.result_type(X, float))
    scale = (jnp.sqrt(jnp.mean(X**2)) / (rank if nonnegative else rank**0.5)) ** (1 / X.ndim)
    keys = jax.random.split(key, X.ndim)
    draws = [
        drawn(jax.random.normal, k, (n, rank), X.dtype) for k, n in zip(keys, X.shape, strict=True)
    ]
    factors = [scale * (jnp.abs(draw) if nonnegative else draw) for draw in draws]
    return (factors[0], factors[1].T) if X.ndim == 2 else tuple(factors)
