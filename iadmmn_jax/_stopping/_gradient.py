"""The first condition of the stopping test: each entry of the gradient, against its own scale.

docs/methods.md states the formulas. Every scale has the units of its entry of the gradient, so the
residual does not change with the units of any entry of x or h(x), or of the objective.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._local._scales import Scales, pooled_extent
from iadmmn_jax._local._underflow import gradient_underflows
from iadmmn_jax._model._model import Model, Reduced
from iadmmn_jax._util._rounding import relative
from iadmmn_jax._util._trees import Blocks, Tree, dot, eps_of, largest, ratio, size, tmap

from ._goal import Goal, Residuals, default_tolerance, floor_weight
from ._infinity import descent_along_path


class Measured(NamedTuple):
    residuals: Residuals
    slope: Blocks  # the gradient, with the subgradients of the f_i in it
    steps: Blocks  # the proximal steps that found those


def first_condition(
    model: Reduced,
    x: Blocks,
    objective: Array,
    magnitude: Array,
    gradient: Blocks,
    scales: Scales,
    goal: Goal,
    *,
    sizes: Blocks | None = None,
    noise: Any = 0.0,
) -> Measured:
    """At a point whose y fits x. `magnitude` is the sum of the sizes of the objective's parts.

    `sizes` is a `typical_size`; by default an entry counts as 0 below the rounding of its start.
    """
    blocks, steps = model.blocks, fixed_point_steps(model, scales)
    slope = with_subgradient(model, x, gradient, steps)
    sizes = typical_size(x, goal.start, eps_of(x)) if sizes is None else sizes
    scale = gradient_scale(model, sizes, scales, steps, magnitude, noise)
    lost = gradient_underflows(
        model, sizes, scale, scales.curvature, default_tolerance(model.dtype)
    )
    residuals = Residuals(
        jnp.where(lost, jnp.inf, residual(slope[:blocks], scale[:blocks], model.dtype)),
        residual(slope[blocks:], scale[blocks:], model.dtype),
        model.scalar(0),
    ).with_failure(descent_along_path(x, slope, objective, goal))
    steps = tmap(lambda step, v: jnp.broadcast_to(step, v.shape), steps, x)
    return Measured(residuals, slope, steps)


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


def residual(slope: Blocks, scale: Blocks, dtype: Any) -> Array:
    """The root mean square of the entries' relative errors."""
    if not slope:
        return jnp.zeros((), dtype)
    errors = tmap(lambda g, s: relative(jnp.abs(g), s), slope, scale)
    return jnp.sqrt(dot(errors, errors) / size(slope))
