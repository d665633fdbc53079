"""Losses on residuals that several applications share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._trees import Tree, dot


def half_squares(residuals: Tree, args: Any) -> Array:
    return dot(residuals, residuals) / 2


def huber(residuals: Array, args: Any) -> Array:
    """r^2 / 2 up to |r| = args.delta, and linear from there."""
    size = jnp.abs(residuals)
    return jnp.sum(
        jnp.where(size <= args.delta, residuals**2 / 2, args.delta * (size - args.delta / 2))
    )
