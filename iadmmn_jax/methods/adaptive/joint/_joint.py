"""`Adaptive` on a general problem: damped Gauss-Newton and Newton steps on all blocks at once.

With the curvature of G as the penalty, the y step and the multiplier step give y = h(x) and
omega = grad G(y) at once, so only x is carried. For least squares this is Levenberg-Marquardt.
A step is taken only if it lowers the objective.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._stationarity import Scales
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    dot,
    fill,
    norm,
    ratio,
    select,
    tmap,
)
from iadmmn_jax.methods._base import Assessment, Record
from iadmmn_jax.methods.adaptive._feasible import FeasibleIteration

from . import _quadratic, _trial

_FADE = 0.7  # what a step keeps of the larger curvature that earlier steps met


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
            damping=scalar(_trial.FIRST_DAMPING),
            growth=scalar(_trial.FIRST_GROWTH),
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
        scale = tmap(lambda new, old: jnp.maximum(new, _FADE * old), diagonal, iterate.scale)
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
            failed=iterate.damping >= _trial.MOST_DAMPING,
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
        local, iterate, scale, lengths = seen.details
        damping = ot.scale(iterate.damping, scale)
        point, curvature, stiffness = local.minimise(
            iterate.beta,
            iterate.newton,
            damping,
            lengths,
            jnp.maximum(_FADE * iterate.stiffness, 1),
        )
        trial, memory = _trial.Trial(local, point, curvature, damping), None
        if iterate.memory is not None:
            memory = local.remember(trial.quality, trial.shift, trial.surprise, trial.informed)
        # Without a matrix a refusal wastes many products, so the damping may jump.
        jump_scale = None if memory is None else scale
        bend = ratio(2 * jnp.abs(trial.bend), dot(trial.move, trial.move))
        return iterate._replace(
            x=select(trial.accepted, point, iterate.x),
            beta=_trial.next_beta(trial, iterate.beta),
            damping=_trial.next_damping(trial, iterate.damping, iterate.growth, jump_scale),
            growth=_trial.next_growth(trial, iterate.growth),
            newton=_trial.takes_newton_step(trial, iterate.newton),
            stiffness=jnp.where(jnp.isfinite(stiffness), stiffness, 1),
            bend=jnp.where(trial.informed & trial.accepted, bend, iterate.bend),
            memory=memory,
            trials=iterate.trials + 1,
        )
