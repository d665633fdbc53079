"""The test of a point by products with the Hessian, for a method that has no model of its own.

Such a method can crawl along a narrow valley with a small gradient, and gain too little for its
run to show. A few conjugate gradients show what is left there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._quadratic import stand_in
from iadmmn_jax._model._curvature import fixed_point_system, gradient_and_diagonal
from iadmmn_jax._model._diagonals import FIRST_SWEEPS, equilibrate
from iadmmn_jax._model._magnitudes import magnitudes_at
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._conjugate_gradients import truncated_cg
from iadmmn_jax._util._rounding import relative, rounding
from iadmmn_jax._util._trees import Blocks, after, dot, eps_of, fill, only_if, stored, tmap

from ._decrease import SecondCondition, is_exact_fit
from ._goal import Goal, Residuals, default_tolerance, floor_weight
from ._gradient import typical_size, with_subgradient
from ._verdict import nudge, nudged

_PATIENCE = 10  # of conjugate gradients; once the decrease is not negligible, its size is no matter
_SHORT = (
    0.1  # of its own step, at which a nonconvex term must leave an entry: a method's is shorter
)


class Tested(NamedTuple):
    residual: Array
    height: Array
    blur: Array
    steps: Blocks  # the proximal steps that the residual was measured with
    nudged: Blocks


def by_products(model: Reduced, x: Blocks, goal: Goal, due: Any) -> Tested:
    """It costs several gradients, so unless it is `due` the residual is infinite."""
    zero = model.scalar(0)
    untested = Tested(zero + jnp.inf, zero, zero, fill(x, 1), x)
    return only_if(goal.wanted & due, lambda x: _test(model, x, goal), x, untested)


def confirmed(
    residuals: Residuals, model: Reduced, x: Blocks, goal: Goal
) -> tuple[Residuals, Tested]:
    """A point whose `residuals` pass a method's own cheap test must pass this one too."""
    tested = by_products(model, x, goal, due := residuals.worst < goal.tol)
    return residuals.with_failure(jnp.where(due, tested.residual, 0)), tested


def _test(model: Reduced, x: Blocks, goal: Goal) -> Tested:
    h, eps, zeros = model.h(x), eps_of(x), fill(x, 0)
    parts = model.F(x), model.f(x), model.G(h)
    objective, magnitudes = sum(parts[1:], parts[0]), magnitudes_at(model, x, h, parts)
    tol = jnp.maximum(goal.tol, default_tolerance(model.dtype))
    exact = is_exact_fit(magnitudes.height, h, gradient_and_diagonal(model.G, h)[1], tol)
    gradient, hessian = jax.linearize(jax.grad(model.smooth), after(objective + exact, x))
    curvature = equilibrate(hessian, zeros, zeros, jnp.int32(FIRST_SWEEPS), jnp.int32(0))
    natural = tmap(jnp.reciprocal, stand_in(curvature, gradient, magnitudes.size))
    steps = tuple(
        model.steps_for(i, ot.scale(1 if term is None or term.convex else _SHORT, natural[i]))
        for i, term in enumerate(model.terms)
    )
    steps = stored(tmap(lambda t, v: jnp.broadcast_to(t, v.shape), steps, x))
    slope = stored(with_subgradient(model, x, gradient, steps))

    second = SecondCondition(magnitudes.height, typical_size(x, goal.start, eps), curvature)
    scale = 2 * magnitudes.height + floor_weight(model.dtype) ** 2 * second.extent
    first = jnp.sqrt(relative(dot(slope, ot.mul(steps, slope)), scale))
    underflows = (scale * tol**2 < jnp.finfo(model.dtype).tiny) & (second.extent > 0)

    # Newton's move, along what the terms leave free and in units where the Hessian's rows are 1.
    aim, roots = ot.sub(x, ot.mul(steps, gradient)), tmap(jnp.sqrt, steps)
    free = jax.linearize(lambda point: model.prox_all(point, steps), aim)[1]
    system = fixed_point_system(free, hessian, steps, zeros, zeros)[0]
    right = free(ot.mul(roots, slope))
    right = ot.scale(model.scalar((first < tol) & ~exact), right)
    move = truncated_cg(
        lambda u: ot.add_scale(system(u), eps, u),
        right,
        lambda u: u,
        _PATIENCE,
        second.negligible(tol),
    )
    left = second.remaining(-dot(right, move) / 2, ot.mul(roots, move), eps)

    blur = rounding(objective) + second.blur + jnp.where(exact, magnitudes.height, 0)
    aside = nudge(x, curvature, magnitudes.height, goal.first_objective - objective)
    return Tested(
        residual=jnp.where(underflows, jnp.inf, jnp.maximum(first, second.residual(left))),
        height=magnitudes.height,
        blur=blur,
        steps=steps,
        nudged=nudged(model, x, aside, gradient, steps),
    )
