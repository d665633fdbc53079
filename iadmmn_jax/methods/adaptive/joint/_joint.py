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
    total,
)
from iadmmn_jax.methods._base import Assessment, Record
from iadmmn_jax.methods.adaptive._feasible import FeasibleIteration, magnitude

from . import _chords, _remaining, _trial
from ._dense import Dense, least_damping
from ._matrix_free import Diagonals, MatrixFree
from ._quadratic import Hessian, Quadratic, Step, Subproblem, is_small

_FADE = 0.7  # what a step keeps of the larger curvature that earlier steps met
_MOST_BEND = 100  # times the Gauss-Newton curvature; less is left to the damping
_TO_BOUNDARY = 0.999  # how far an entry may go towards a bound at which its slope is infinite


class Iterate(NamedTuple):
    x: Blocks
    hessian: Hessian
    damping: Array
    growth: Array  # the factor on the damping at the next refusal
    scale: Blocks  # the damping of each entry, per unit of `damping`
    most_curvature: Blocks  # that each entry has had
    stiffness: Array  # of the inner proximal steps
    mistrust: Array  # the last model's error, over the decrease that it promised
    residual: Array  # the first condition's, at the last check
    noise: Array  # measured in the objective
    refuted: Array  # the decrease that an undamped step from x promised in vain, or -1
    steep: Blocks  # entries that have met an infinite slope
    factor: Array  # on the objective, in all of the above
    minimisers: Tree  # of the entries of G, for its chords; or None
    diagonals: Diagonals | None  # None where the model is a matrix
    trials: Array

    def magnified(self, factor: Array) -> "Iterate":
        change = factor / self.factor
        return self._replace(
            hessian=self.hessian._replace(beta=self.hessian.beta / change),
            scale=ot.scale(change, self.scale),
            most_curvature=ot.scale(change, self.most_curvature),
            noise=change * self.noise,
            factor=factor,
            diagonals=self.diagonals and self.diagonals.magnified(change),
        )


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
        scale = _positive(iterate.scale, local)
        metric = _positive(ot.add(local.curvature, local.bend), local)
        steps = tmap(lambda d: 1 / ((1 + iterate.damping) * d), scale)
        scales = local.scales(metric, ot.scale(1 / iterate.stiffness, steps))
        if local.constrained:  # these never reach their bound, so their start says what is near
            near = tmap(
                lambda steep, d, v: steep * d * jnp.abs(v), iterate.steep, metric, goal.start
            )
            scales = scales._replace(sensitivity=ot.add(scales.sensitivity, near))
        goal = goal._replace(first_objective=iterate.factor * goal.first_objective)
        record = self.measure(model, x, parts, local.gradient, scales, goal, iterate.noise)[0]

        tol = jnp.maximum(goal.tol, default_tolerance(model.dtype))
        first = record.residuals.worst
        thorough = (first < tol) & (iterate.refuted < 0)
        problem = select(
            thorough,
            _thorough_problem(local, iterate, metric, tol),
            _usual_problem(local, iterate, scale, steps),
        )
        step = local.minimise(problem, iterate.mistrust)

        sizes = typical_size(x, goal.start, eps_of(x) ** self.collapse)
        remaining = _remaining.remaining_decrease(
            local, step, metric, ot.scale(self.roundings, sizes)
        )
        away = _remaining.runs_away(local, step, goal, iterate.most_curvature)
        remaining = jnp.where(away, jnp.inf, remaining)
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
            scale=tmap(_remembered, diagonal, iterate.scale),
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


def _remembered(new: Array, old: Array) -> Array:
    """Remembering larger curvature keeps an entry from running off where its column vanishes."""
    return jnp.clip(_FADE * old, new, jnp.where(new > 0, new / eps_of(new), jnp.inf))


def _usual_problem(local: Quadratic, iterate: Iterate, scale: Blocks, steps: Blocks) -> Subproblem:
    def damping(d: Array, bend: Array) -> Array:
        # Where h bends far more than it slopes, a Gauss-Newton step would throw the entry away.
        missed = jnp.where(iterate.hessian.newton, 0, jnp.maximum(bend - _MOST_BEND * d, 0))
        return iterate.damping * d + missed

    return Subproblem(
        hessian=iterate.hessian,
        damping=tmap(damping, scale, local.bend),
        steps=steps,
        stiffness=jnp.maximum(_FADE * iterate.stiffness, 1),
        thorough=jnp.bool_(False),
        negligible=local.model.scalar(0),
    )


def _thorough_problem(local: Quadratic, iterate: Iterate, metric: Blocks, tol: Array) -> Subproblem:
    """The undamped model. Newton's term is left out unless it is needed.

    Off the floor of a stiff valley, that term shortens the step and hides the descent.
    """
    bends = total(tmap(jnp.greater, local.bend, local.curvature)) > 0
    newton = iterate.hessian.newton | (iterate.trials == 0) | bends
    least = least_damping(metric) if iterate.diagonals is None else eps_of(metric)
    return Subproblem(
        hessian=Hessian.exact(local.model)._replace(newton=newton),
        damping=ot.scale(least, metric),
        steps=tmap(jnp.reciprocal, metric),
        stiffness=local.model.scalar(1),
        thorough=jnp.bool_(True),
        negligible=_remaining.negligible(local, metric, tol),
    )


def _positive(curvature: Blocks, local: Quadratic) -> Blocks:
    """An entry with no curvature gets the one at which a step would use up the objective."""
    objective = _trial.FIRST_DAMPING * magnitude((local.F, local.f, local.G))

    def entry(d: Array, g: Array) -> Array:
        stand_in = g * ratio(g, objective)
        return jnp.where(d > 0, d, jnp.where((stand_in > 0) & jnp.isfinite(stand_in), stand_in, 1))

    return tmap(entry, curvature, local.gradient)


def _short_of_bound(point: Array, x: Array, steep: Array) -> Array:
    return jnp.where(steep, point + (1 - _TO_BOUNDARY) * (x - point), point)
