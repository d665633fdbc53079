"""The first condition of the stopping test: each entry of the gradient, against its own scale.

docs/methods.md states the formulas. Every scale has the units of its entry of the gradient, so the
residual does not change with the units of any entry of x or h(x), or of the objective.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    dot,
    dtype_of,
    eps_of,
    largest,
    ratio,
    size,
    tmap,
    total,
)

from ._model import Model

# A convex loss's force is about the root of its value. Where its curvature vanishes the force is
# unbounded, so it is cut to this many times that root.
FORCE_CAP = 2.0


class Residuals(NamedTuple):
    """Scaled norms of chi + J' omega, of grad G(y) + B' omega, and of h(x) + B y."""

    stationarity_x: Array
    stationarity_y: Array
    feasibility: Array

    @property
    def worst(self) -> Array:
        return jnp.maximum(jnp.maximum(self.stationarity_x, self.stationarity_y), self.feasibility)


class Goal(NamedTuple):
    """What a check measures against."""

    tol: Any
    start: Blocks
    first_objective: Array  # NaN at the first check


class Scales(NamedTuple):
    """A method's view of the local geometry. Each is shaped like x, or broadcasts to it."""

    curvature: Blocks  # the diagonal of the Hessian
    cancelling: Blocks  # the size of the terms that must cancel in the gradient
    sensitivity: Blocks  # the change in the gradient if x changed by its own size
    steps: Blocks  # the proximal step lengths at which the iterate should be a fixed point


def default_tolerance(dtype: Any) -> float:
    return 1e-4 if dtype == jnp.float32 else 1e-8


def floor_weight(dtype: Any) -> float:
    """theta: the share of the point's own size in each scale, for problems whose terms all vanish.

    Times the default tolerance, it is some roundings of x.
    """
    return 1e-2 if dtype == jnp.float32 else 1e-3


def relative(error: Array, scale: Array) -> Array:
    """`error / scale`, where 0 / 0 is 0 and an overflow in the scale proves nothing."""
    value = ratio(error, scale, jnp.where(error == 0, 0, jnp.inf))
    return jnp.where(jnp.isfinite(scale), value, jnp.inf)


def pooled_extent(x: Blocks, curvature: Blocks) -> Array:
    """The root mean square of x, in units in which each entry has curvature 1."""
    return jnp.sqrt(total(tmap(lambda v, d: d * v * v, x, curvature)) / size(x))


def pooled_scales(
    x: Blocks, curvature: Blocks, steps: Blocks, force: Array, extent: Array
) -> Scales:
    """Scales for a method that has no Jacobian at hand, and so shares two totals among the entries.

    `force` is the norm of the cancelling terms, and `extent` is a `pooled_extent`.
    """
    roots = tmap(jnp.sqrt, curvature)
    return Scales(
        curvature=curvature,
        cancelling=tmap(lambda root: root * force / size(x) ** 0.5, roots),
        sensitivity=tmap(lambda root: root * extent, roots),
        steps=steps,
    )


def dual_norm(gradient: Blocks, curvature: Blocks) -> Array:
    return jnp.sqrt(total(tmap(lambda g, d: g * ratio(g, d), gradient, curvature)))


def fixed_point_steps(model: Model, scales: Scales) -> Blocks:
    """The steps at which to test for a fixed point. For a convex term any step would do."""
    natural = tmap(lambda w: ratio(1, w, 1), scales.curvature)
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
        moved = model.prox(i, point, step)

        def entry(g: Array, v: Array, z: Array, p: Array, t: Array) -> Array:
            # Unlike (x - prox) / step, this does not round to zero when the step is tiny.
            return jnp.where((p == v) & (z != v), 0, g + (z - p) / t)

        return tmap(entry, gradient[i], x[i], point, moved, step)

    return tuple(map(block, range(len(x))))


def typical_size(x: Blocks, start: Blocks, collapse: float) -> Blocks:
    """|x|, but not less than `collapse` times the start, so that a run towards 0 can end."""
    return tmap(lambda v, first: jnp.abs(v) + collapse * jnp.abs(first), x, start)


def gradient_scale(
    model: Model, sizes: Blocks, scales: Scales, steps: Blocks, objective: Array, noise: Any = 0.0
) -> Blocks:
    """What each entry of the gradient is compared with.

    `sizes` is a `typical_size`, `objective` is the sum of the sizes of the objective's parts, and
    `noise` is the error that has been measured in it.
    """
    theta = floor_weight(model.dtype)
    hidden = objective + (eps_of(sizes) * pooled_extent(sizes, scales.curvature)) ** 2 * size(sizes)
    floor = theta * jnp.sqrt(hidden / size(sizes))
    floor += jnp.sqrt(noise) / default_tolerance(model.dtype)

    def entry(v: Array, curvature: Array, cancelling: Array, sensitivity: Array) -> Array:
        return cancelling + theta * (curvature * v + sensitivity) + jnp.sqrt(curvature) * floor

    def block(i: int) -> Tree:
        scale, term = tmap(entry, sizes[i], *(part[i] for part in scales[:3])), model.terms[i]
        if term is None or term.separable:
            return scale
        # Such a term mixes its block's entries, and their rounding errors.
        shared = largest(scale) + theta * largest(sizes[i]) / largest(steps[i])
        return tmap(lambda _: shared, scale)

    return tuple(map(block, range(len(sizes))))


def underflows(sizes: Blocks, scale: Blocks, curvature: Blocks) -> Array:
    """Whether a whole block is so tiny that a gradient of `tol` times its scale would be 0."""
    least = float(jnp.finfo(dtype_of(sizes)).tiny) / default_tolerance(dtype_of(sizes))
    lost = [
        (largest(s) < least) & (largest(v) > 0) & (largest(d) > 0)
        for v, s, d in zip(sizes, scale, curvature, strict=True)
    ]
    return jnp.any(jnp.stack(lost))


def residual(slope: Blocks, scale: Blocks, dtype: Any) -> Array:
    """The root mean square of the entries' relative errors."""
    if not slope:
        return jnp.zeros((), dtype)
    errors = tmap(lambda g, s: relative(jnp.abs(g), s), slope, scale)
    return jnp.sqrt(dot(errors, errors) / size(slope))


def descent_along_path(x: Blocks, slope: Blocks, objective: Array, goal: Goal) -> Array:
    """On a run to minus infinity, x grows until its size excuses any gradient.

    Such a run still descends along x - start, as steeply as it has so far. This is the square of
    the share of the objective that going as far again would gain, once the objective is negative.
    """
    path = tmap(jnp.subtract, x, goal.start)
    falling = objective < -2 * jnp.abs(goal.first_objective)
    return jnp.where(falling, ratio(dot(slope, path), -objective) ** 2, 0)
