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

from iadmmn_jax._model._model import Magnified
from iadmmn_jax._model._stationarity import Goal, Scales, default_tolerance, typical_size
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    all_finite,
    eps_of,
    fill,
    largest,
    ratio,
    select,
    tmap,
)
from iadmmn_jax.methods._base import Assessment, Record
from iadmmn_jax.methods.adaptive._feasible import FeasibleIteration, magnitude

from . import _chords, _damping, _remaining, _trial
from ._dense import Dense
from ._iterate import Iterate
from ._matrix_free import Diagonals, MatrixFree
from ._quadratic import Hessian, Quadratic, Step, Subproblem, is_small

_TO_BOUNDARY = 0.999  # how far an entry may go towards a bound at which its slope is infinite


class Proposal(NamedTuple):
    """What a check hands to the review."""

    iterate: Iterate
    local: Quadratic
    scales: Scales
    problem: Subproblem
    step: Step
    remaining: Array
    residual: Array


class Joint(FeasibleIteration):
    period = 1
    patience = 25
    magnifies = True
    collapse = 3  # its last steps are fast, so it can afford to tell tiny from 0

    roundings = 1  # of x, within which a point counts as exact
    stiffening: Any = 0.0  # what a penalty adds to the objective when x moves by its own size

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        model, x, scalar = self.model, self.first_point(x, y), self.model.scalar
        curved = model.G_elementwise and not model.G_quadratic
        return Iterate(
            x=x,
            hessian=Hessian(beta=scalar(0), chords=scalar(1), newton=jnp.bool_(False)),
            damping=scalar(_trial.FIRST_DAMPING),
            growth=scalar(_trial.FIRST_GROWTH),
            scale=fill(x, 0),
            most_curvature=fill(x, 0),
            stiffness=scalar(1),
            mistrust=scalar(1),
            residual=scalar(jnp.inf),
            noise=scalar(0),
            refuted=scalar(-1),
            steep=tmap(lambda v: jnp.zeros(v.shape, bool), x),
            factor=scalar(1),
            minimisers=_chords.minimisers(model.G, model.y_like) if curved else None,
            diagonals=None if is_small(model, x) else Diagonals.initial(x),
            trials=jnp.int32(0),
        )

    def assess(self, iterate: Iterate, goal: Goal) -> Assessment:
        """Once the gradient passes, the step is undamped, and serves the second condition too."""
        local, iterate = self._local_model(iterate.magnified(self._magnification(iterate)))
        model, x, parts = local.model, iterate.x, (local.F, local.f, local.G)
        goal = goal._replace(first_objective=iterate.factor * goal.first_objective)
        usual = _damping.usual_problem(local, iterate)
        scales = _scales(local, iterate, usual, goal)
        record = self.measure(model, x, parts, local.gradient, scales, goal, iterate.noise)[0]

        first, tol = record.residuals.worst, jnp.maximum(goal.tol, default_tolerance(model.dtype))
        thorough = (first < tol) & (iterate.refuted < 0)
        undamped = _damping.thorough_problem(local, iterate, scales.curvature, tol)
        problem = select(thorough, undamped, usual)
        step = local.minimise(problem, iterate.mistrust)

        remaining = self._remaining(local, iterate, step, scales, goal)
        remaining = jnp.where(thorough, remaining, jnp.maximum(iterate.refuted, 0))
        second = _remaining.as_residual(remaining, magnitude(parts), iterate.noise)
        in_x = jnp.maximum(record.residuals.stationarity_x, second)
        record = Record(
            point=x,
            objective=record.objective / iterate.factor,
            residuals=record.residuals._replace(stationarity_x=in_x),
            steps=ot.scale(iterate.factor, record.steps),
        )
        return Assessment(
            record=record,
            finite=all_finite((record.objective, x, local.gradient)),
            beta=local.mean_weight(iterate.hessian) / iterate.factor,
            failed=iterate.damping >= _trial.MOST_DAMPING,
            details=Proposal(iterate, local, scales, problem, step, remaining, first),
        )

    def _remaining(
        self, local: Quadratic, iterate: Iterate, step: Step, scales: Scales, goal: Goal
    ) -> Array:
        """The decrease that an undamped step leaves open; infinite on a run to infinity."""
        sizes = typical_size(local.x, goal.start, eps_of(local.x) ** self.collapse)
        sizes = ot.scale(self.roundings, sizes)
        decrease = _remaining.remaining_decrease(local, step, scales.curvature, sizes)
        goal = goal._replace(first_objective=jnp.abs(goal.first_objective) + self.stiffening)
        away = _remaining.runs_away(local, step, goal, iterate.most_curvature)
        return jnp.where(away, jnp.inf, decrease)

    def _magnification(self, iterate: Iterate) -> Array:
        """1, unless the objective is so tiny that its derivatives in x may underflow."""
        model, x, limits = self.model, iterate.x, jnp.finfo(self.model.dtype)
        G, multiplier = jax.value_and_grad(model.G)(model.h(x))
        F, F_gradient = jax.value_and_grad(model.F)(x)
        slope = largest((multiplier, F_gradient))
        tiny = magnitude((F, model.f(x), G)) < float(limits.tiny) ** 0.5
        # Stop well short of an overflow in the curvature.
        room = ratio(float(limits.max) ** 0.85, largest(iterate.scale) / iterate.factor, jnp.inf)
        highest = jnp.minimum(room, float(limits.max) ** 0.7)
        factor = jnp.maximum(jnp.minimum(ratio(1, slope, iterate.factor), highest), 1)
        return jnp.where(tiny, factor, 1)

    def _local_model(self, iterate: Iterate) -> tuple[Quadratic, Iterate]:
        """The model at x, and the iterate with what that shows of the curvature."""
        form = Dense if iterate.diagonals is None else MatrixFree
        local: Quadratic = form(
            Magnified(self.model, iterate.factor), iterate.x, iterate.minimisers
        )
        beta = jnp.where(iterate.trials == 0, local.first_beta(), iterate.hessian.beta)
        hessian = iterate.hessian._replace(beta=beta)
        diagonals = local.estimate_diagonal(hessian, iterate.diagonals, iterate.trials)
        diagonal = ot.add_scale(local.curvature, hessian.newton.astype(beta.dtype), local.bend)
        return local, iterate._replace(
            hessian=hessian,
            diagonals=diagonals,
            scale=tmap(_damping.remembered, diagonal, iterate.scale),
            most_curvature=tmap(jnp.maximum, diagonal, iterate.most_curvature),
        )

    def prefers(self, new: Record, old: Record, tol: Array) -> Any:
        return True

    def review(self, iterate: Iterate, seen: Assessment, best: Record, steps: Array) -> Iterate:
        iterate, local, scales, problem, step, remaining, residual = seen.details
        if local.constrained:
            step = step._replace(point=tmap(_short_of_bound, step.point, local.x, iterate.steep))
        trial = _trial.Trial(local, problem, step, scales, iterate.noise)
        # Without a matrix a refusal wastes many products, so the damping may jump.
        jump = None if iterate.diagonals is None else iterate.scale
        adapted = iterate._replace(
            hessian=_trial.next_hessian(trial),
            damping=_trial.next_damping(trial, iterate.damping, iterate.growth, jump),
            growth=_trial.next_growth(trial, iterate.growth),
            mistrust=jnp.where(trial.informed, jnp.fmin(jnp.abs(1 - trial.quality), 1), 0),
        )
        # An undamped step says nothing about the usual ones.
        iterate = select(problem.thorough, iterate, adapted)
        refuted = jnp.where(problem.thorough, remaining, iterate.refuted)
        if local.constrained:
            infinite = tmap(lambda g: trial.defined & ~jnp.isfinite(g), trial.there.gradient)
            iterate = iterate._replace(steep=tmap(jnp.logical_or, iterate.steep, infinite))
        return iterate._replace(
            x=select(trial.accepted, step.point, iterate.x),
            stiffness=jnp.where(jnp.isfinite(step.stiffness), step.stiffness, 1),
            residual=residual,
            noise=_trial.next_noise(trial, iterate.noise, residual > iterate.residual),
            refuted=jnp.where(trial.accepted, -1, refuted),
            trials=iterate.trials + 1,
        )


class Referee(Joint):
    """Applies the whole stopping test to a point that another method or form has found."""

    roundings = 20  # they measure no noise, and their last steps are less exact

    def residual(self, x: Blocks, y: Tree, goal: Goal) -> Array:
        hessian = Hessian.exact(self.model)._replace(chords=self.model.scalar(1))
        iterate = self.start(x, y, None)._replace(hessian=hessian)
        return self.assess(iterate, goal).record.residuals.worst


def _scales(local: Quadratic, iterate: Iterate, usual: Subproblem, goal: Goal) -> Scales:
    metric = _damping.positive(ot.add(local.curvature, local.bend), local)
    scales = local.scales(metric, ot.scale(1 / iterate.stiffness, usual.steps))
    if not local.constrained:
        return scales
    # Steep entries never reach their bound, so their start says what is near it.
    near = tmap(lambda steep, d, v: steep * d * jnp.abs(v), iterate.steep, metric, goal.start)
    return scales._replace(sensitivity=ot.add(scales.sensitivity, near))


def _short_of_bound(point: Array, x: Array, steep: Array) -> Array:
    return jnp.where(steep, point + (1 - _TO_BOUNDARY) * (x - point), point)
