"""The three residuals of epsilon-stationarity, each relative to the terms that cancel in it.

docs/methods.md states the formulas. They do not depend on the units of x, of h or of the
objective, so one `tol` means the same on every problem.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._util._trees import Blocks, Tree, dot, leaves, ratio, size, tmap, total

from ._model import Model

# How far x may outgrow the start before its size stops excusing a gradient. Without a limit, a
# run to infinity would end as converged.
_GROWTH = 100.0


class Residuals(NamedTuple):
    """Scaled norms of chi + J' omega, of grad G(y) + B' omega, and of h(x) + B y."""

    stationarity_x: Array
    stationarity_y: Array
    feasibility: Array

    @property
    def worst(self) -> Array:
        return jnp.maximum(jnp.maximum(self.stationarity_x, self.stationarity_y), self.feasibility)


class Scales(NamedTuple):
    """A method's view of the local geometry. Each is shaped like x, or has scalar leaves."""

    columns: Blocks  # squared norms of the columns of the Jacobian of h
    metric: Blocks  # the diagonal curvature of the objective
    steps: Blocks  # the proximal step lengths at which the iterate should be a fixed point


def default_tolerance(dtype: Any) -> float:
    return 1e-4 if dtype == jnp.float32 else 1e-8


def floor_weight(dtype: Any) -> float:
    """The share of the point's own size in each scale, for problems whose terms all vanish."""
    return 1e-2 if dtype == jnp.float32 else 1e-3


def relative(error: Array, scale: Array) -> Array:
    """`error / scale`, where 0 / 0 is 0 and an overflow in the scale proves nothing."""
    value = ratio(error, scale, jnp.where(error == 0, 0, jnp.inf))
    return jnp.where(jnp.isfinite(scale), value, jnp.inf)


def fixed_point_steps(model: Model, scales: Scales) -> Blocks:
    """The steps at which to test for a fixed point. For a convex term any step would do."""
    natural = tmap(lambda w: ratio(1, w, 1), scales.metric)
    return tuple(
        model.steps_for(i, natural[i] if term is None or term.convex else scales.steps[i])
        for i, term in enumerate(model.terms)
    )


def with_subgradient(model: Model, x: Blocks, gradient: Blocks, steps: Blocks) -> Blocks:
    """The smooth gradient plus the subgradient of each f_i that its proximal map finds."""

    def block(i: int) -> Tree:
        if model.terms[i] is None:
            return gradient[i]
        step = steps[i]
        point = tmap(lambda v, t, g: v - t * g, x[i], step, gradient[i])
        # Unlike (x - prox) / step, this does not round to zero when the step is tiny.
        moved = model.prox(i, point, step)
        return tmap(lambda g, z, p, t: g + (z - p) / t, gradient[i], point, moved, step)

    return tuple(map(block, range(len(x))))


class GradientNorm(NamedTuple):
    """Measures gradients with respect to x, in the inverse of the diagonal metric."""

    inverse_metric: Blocks
    cancelling: Array  # the size of the terms that must cancel
    extent: Array  # the size of the point
    reference: Array  # the sum of the two at the start

    @classmethod
    def at(
        cls, model: Model, x: Blocks, multiplier_norm: Array, scales: Scales, reference: Array
    ) -> "GradientNorm":
        """`reference` is NaN at the start, and from then on the one that this returns."""
        inverse = tmap(lambda w: ratio(1, w, 1), scales.metric)
        gains = tmap(lambda c, w, v: jnp.mean(c * w) * v.size, scales.columns, inverse, x)
        cancelling = multiplier_norm * jnp.sqrt(total(gains) / size(x))
        cancelling += _weighted_norm(jax.grad(model.F)(x), inverse)
        extent = _weighted_norm(x, scales.metric)
        reference = jnp.where(jnp.isnan(reference), cancelling + extent, reference)
        extent = jnp.minimum(extent, _GROWTH * reference) + jnp.minimum(reference, 1)
        return cls(inverse, cancelling, extent, reference)

    def residual(self, gradient: Blocks, blocks: slice = slice(None)) -> Array:
        if not leaves(gradient[blocks]):
            return jnp.zeros_like(self.extent)
        error = _weighted_norm(gradient[blocks], self.inverse_metric[blocks])
        return relative(error, self.cancelling + floor_weight(error.dtype) * self.extent)


def _weighted_norm(tree: Tree, weights: Tree) -> Array:
    return jnp.sqrt(dot(tree, ot.mul(tree, weights)))
