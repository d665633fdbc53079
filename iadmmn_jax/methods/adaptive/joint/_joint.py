"""`Adaptive` on a general problem: damped Gauss-Newton and Newton steps on all blocks at once.

With the curvature of G as the penalty, the y step and the multiplier step give y = h(x) and
omega = grad G(y) at once, so only x is carried. For least squares this is Levenberg-Marquardt.
A step is taken only if it lowers the objective.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._stationarity import Scales
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    all_finite,
    dot,
    eps_of,
    fill,
    norm,
    ratio,
    select,
    tmap,
)
from iadmmn_jax.methods._base import Assessment, Record
from iadmmn_jax.methods.adaptive._feasible import FeasibleIteration, rounding

from . import _quadratic

_MOST_DAMPING = 1e16


class Iterate(NamedTuple):
    x: Blocks
    beta: Array  # curvature that G showed over recent steps, beyond its Hessian
    damping: Array
    growth: Array  # the factor on the damping at the next rejection
    scale: Blocks  # the damping of each entry, per unit of `damping`
    newton: Array
    stiffness: Array  # of the inner proximal steps
    bend: Array  # curvature that h showed over the last step
    memory: _quadratic.Memory | None  # None where the model is a matrix
    trials: Array


class Joint(FeasibleIteration):
    period = 1
    patience = 25

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        x, scalar = self.first_point(x, y), self.model.scalar
        small = _quadratic.is_small(self.model, x)
        return Iterate(
            x=x,
            beta=scalar(0),
            damping=scalar(1e-3),
            growth=scalar(2),
            scale=fill(x, 0),
            newton=jnp.bool_(False),
            stiffness=scalar(1),
            bend=scalar(0),
            memory=None if small else _quadratic.Memory.initial(self.model, x),
            trials=jnp.int32(0),
        )

    def assess(self, iterate: Iterate, reference: Array) -> Assessment:
        model, x = self.model, iterate.x
        local: _quadratic.Quadratic
        if iterate.memory is None:
            local = _quadratic.Dense(model, x)
        else:
            local = _quadratic.MatrixFree(model, x, iterate.memory, iterate.trials, iterate.bend)

        beta = jnp.where(iterate.trials == 0, self._first_beta(local), iterate.beta)
        diagonal = ot.add_scale(local.curvature, beta, local.columns)
        diagonal = ot.add_scale(diagonal, iterate.newton.astype(model.dtype), local.bend)
        # Remembering larger curvature keeps an entry from running off where its column vanishes.
        scale = tmap(lambda new, old: jnp.maximum(new, 0.7 * old), diagonal, iterate.scale)
        usable = tmap(lambda d: jnp.where(d > 0, d, 1), scale)
        steps = tmap(lambda d: 1 / ((1 + iterate.damping) * d), usable)

        metric = ot.add(local.curvature, local.bend)
        scales = Scales(local.columns, metric, ot.scale(1 / iterate.stiffness, steps))
        objective = local.F + model.f(x) + local.G
        seen = self.measure(
            x, objective, local.gradient, norm(local.multiplier), scales, reference, beta
        )[0]
        return seen._replace(
            beta=local.mean_weight + beta,
            failed=iterate.damping >= _MOST_DAMPING,
            details=(local, iterate._replace(beta=beta, scale=scale), usable, steps),
        )

    def _first_beta(self, local: _quadratic.Quadratic) -> Array:
        """The curvature of the quadratic that has G's value and slope, and its minimum at 0."""
        if self.model.G_quadratic:
            return self.model.scalar(0)
        slope = norm(local.multiplier)
        needed = ratio(slope**2, 2 * local.G, ratio(slope, norm(local.h)))
        return jnp.maximum(needed - local.mean_weight, 0)

    def prefers(self, new: Record, old: Record, tol: Array) -> Any:
        return True

    def review(self, iterate: Iterate, seen: Assessment, best: Record, steps: Array) -> Iterate:
        model, x, objective = self.model, iterate.x, seen.record.objective
        local, iterate, scale, lengths = seen.details
        damping = ot.scale(iterate.damping, scale)
        trial, curvature, stiffness = local.minimise(
            iterate.beta, iterate.newton, damping, lengths, jnp.maximum(0.7 * iterate.stiffness, 1)
        )
        move = ot.sub(trial, x)

        h, pull_back = jax.vjp(model.h, trial)
        G, multiplier = jax.value_and_grad(model.G)(h)
        F, F_gradient = jax.value_and_grad(model.F)(trial)
        gradient = ot.add(F_gradient, pull_back(multiplier)[0])
        finite = all_finite((F + G + model.f(trial), trial, gradient))

        slope = dot(local.gradient, move)
        predicted = -(slope + curvature / 2 + (model.f(trial) - model.f(x)))
        error = (F - local.F) + (G - local.G) - slope - curvature / 2
        # Near a minimum rounding hides the decrease, but the gradients still show the error.
        extent = jnp.sqrt(dot(ot.mul(x, x), local.columns))
        noise = rounding(jnp.abs(local.F) + jnp.abs(local.G) + jnp.abs(objective))
        noise += rounding(norm(local.multiplier) * (extent + norm(local.h)))
        resolved = (predicted > 10 * noise) | (jnp.abs(error) > 10 * noise)
        secant = dot(ot.sub(gradient, local.gradient), move)
        least = curvature / 2 + dot(move, ot.mul(damping, move))
        quality = 1 - jnp.where(
            resolved | (predicted < -10 * noise),
            ratio(error, predicted, jnp.inf),
            ratio((secant - curvature) / 2, least, jnp.inf),
        )
        accepted = finite & (quality > 1e-3)

        shift = ot.sub(h, local.h)
        bend = dot(local.multiplier, shift) - dot(ot.sub(local.gradient, local.F_gradient), move)
        informed = finite & resolved
        newton = jnp.where(
            iterate.newton,
            finite & ~(resolved & (jnp.abs(error + bend) < jnp.abs(error))),
            informed & accepted & (jnp.abs(error - bend) < 0.3 * jnp.abs(error)),
        )

        # Nielsen's rule, with a faster descent where the model is very good.
        relief = jnp.maximum(1 - (2 * jnp.minimum(quality, 1) - 1) ** 3, 0.1)
        factor = jnp.where(accepted, relief, iterate.growth)
        raised, memory = iterate.damping * factor, None
        surprise = dot(ot.sub(ot.sub(multiplier, local.multiplier), local.W(shift)), shift)
        if iterate.memory is not None:
            memory = local.remember(quality, shift, surprise, informed)
            # A refusal wastes many products, so go at once to the damping that it calls for.
            needed = ratio(2 * error, dot(move, ot.mul(scale, move)))
            raised = jnp.where(informed & ~accepted, jnp.clip(needed, raised, 1e3 * raised), raised)
        bent = ratio(2 * jnp.abs(bend), dot(move, move))
        return iterate._replace(
            x=select(accepted, trial, x),
            beta=self._next_beta(iterate.beta, ratio(surprise, dot(shift, shift)), informed),
            damping=jnp.clip(raised, eps_of(x), _MOST_DAMPING),
            growth=jnp.where(accepted, 2, jnp.minimum(2 * iterate.growth, 1e3)),
            newton=newton,
            stiffness=jnp.where(jnp.isfinite(stiffness), stiffness, 1),
            bend=jnp.where(informed & accepted, bent, iterate.bend),
            memory=memory,
            trials=iterate.trials + 1,
        )

    def _next_beta(self, beta: Array, needed: Array, known: Array) -> Array:
        if self.model.G_quadratic:
            return beta
        return jnp.maximum(jnp.where(known & jnp.isfinite(needed), needed, 0), beta / 3)
