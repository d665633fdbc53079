"""L-BFGS in a metric that each round measures anew. Its steps only descend.

A step is one evaluation of the objective and its gradient, so a trial that is refused counts too.
"""

import abc
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._stopping._goal import Goal, Residuals, default_tolerance
from iadmmn_jax._stopping._verdict import Progress, nudge
from iadmmn_jax._tracing._sharding import is_on_a_mesh
from iadmmn_jax._util._rounding import relative, rounding
from iadmmn_jax._util._trees import (
    Blocks,
    LinearMap,
    Tree,
    dot,
    eps_of,
    fill,
    leaves,
    ratio,
    select,
    shapes_of,
    size,
    stored,
    structure_of,
    tmap,
    total,
)
from iadmmn_jax.methods._base import Check, Periodic, Record
from iadmmn_jax.methods._feasible import FeasibleIteration

from ._pairs import Pairs

_ARMIJO = 1e-4  # the share of the first-order decrease that a step must gain; the usual value
_SHARPEST_CUT, _MILDEST_CUT = 0.1, 0.5  # of a refused step; the usual values
_MOST_REFUSALS = 24  # in a row, after which a step is under the rounding of the first
_FIRST_SCALE = 0.5  # of the metric's own step: two factors that each take it overshoot twofold
# After a step, the scale moves towards the one that would have met the minimum along it: by this
# power of their ratio, which counts as 4 at the most. That needs no product with the metric.
_SCALE_POWER, _MOST_RATIO = 0.25, 4
_GROWTH = 3  # of the scale, where the objective curves down
_ROUNDINGS = 4  # of x, whose gradient counts as none; proximal steps leave about so many
_SHORT = 3e-5  # of the height: a step that gains less is so short that its slopes tell the gain
# Far from a minimum the metric soon goes stale, and so do the secants. Later, measuring it is the
# larger cost. From each of these steps on, a round has so many.
_ROUNDS = {0: 2, 6: 3, 18: 6, 36: 12}
_FORGETFUL = 6  # steps, up to which a round keeps no secant of the last

_NO_LEAP, _LEAP, _NUDGE = 0, 1, 2  # a nudge need not descend

Vector = Tree  # all of x in one array; or on a mesh, where that would gather it, in several


class Survey(NamedTuple):
    """What a check measures."""

    point: Vector
    objective: Array
    gradient: Vector  # of F + G
    metric: Any
    diagonal: Vector  # of the metric
    height: Array  # about the objective above its least value, whatever constant is added to it
    size: Array  # of the objective's parts, before they cancel


class Search(NamedTuple):
    """The state of the line search."""

    scale: Any  # on the inverse metric
    length: Any  # of the next trial; 1 unless the last was refused
    refusals: Any  # in a row
    gain: Any  # since the last check
    leap: Any  # what the next trial adds to its own move

    def after(self, change: Array, descent: Array, curvature: Array) -> "Search":
        """Of the objective over a trial; and its first and second derivative along that."""
        nudged, descends = self.leap == _NUDGE, change < _ARMIJO * jnp.minimum(descent, 0)
        accepted, eps = jnp.isfinite(change + curvature) & (nudged | descends), eps_of(change)
        best = jnp.clip(self.length * ratio(-descent, curvature), 1 / _MOST_RATIO, _MOST_RATIO)
        scale = self.scale * jnp.where(curvature > 0, best**_SCALE_POWER, _GROWTH * self.length)
        cut = jnp.fmin(jnp.fmax(ratio(-descent / 2, change - descent), _SHARPEST_CUT), _MILDEST_CUT)
        return Search(
            scale=jnp.where(accepted & ~nudged, jnp.clip(scale, eps, 1 / eps), self.scale),
            length=jnp.where(accepted, 1, jnp.maximum(cut * self.length, eps**2)),
            refusals=jnp.where(accepted, 0, self.refusals + 1),
            gain=self.gain - jnp.where(accepted & ~nudged, change, 0),
            leap=_NO_LEAP,
        )


class Iterate(NamedTuple):
    x: Blocks
    survey: Survey  # its point, objective and gradient follow x
    pairs: Pairs
    search: Array  # a `Search`, stacked so that one kernel updates it
    leap: Vector  # what the first trial of a round adds to its own move
    sweeps: Any = None  # the state of an earlier phase


class Findings(NamedTuple):
    x: Blocks
    survey: Survey
    sweeps: Any = None


class Secant(FeasibleIteration[Iterate, Findings], Periodic[Iterate, Findings]):
    """A subclass gives the metric, which works on the `parts` of x."""

    form = "secant"
    period = 6
    patience = 40

    def __init__(self, model: Reduced, x: Blocks) -> None:
        super().__init__(model)
        self.like, self.sharded = shapes_of(x), is_on_a_mesh((model.traced, x))
        self.shapes = [part.shape for part in jax.eval_shape(self.parts, self.like)]

    @abc.abstractmethod
    def survey(self, x: Blocks, steps: Array) -> Survey:
        """Its metric has a `solve`, from a list of parts to another."""

    def surveyed(self, x: Blocks, local: Any, metric: Any, diagonal: Vector) -> Survey:
        """`local` has the objective, its gradient, its height and its size."""
        values = local.objective, local.gradient, metric, diagonal, local.height, local.size
        return Survey(self.pack(x), *values)

    def parts(self, x: Blocks) -> list[Array]:
        return leaves(x)

    def assembled(self, parts: list[Array]) -> Blocks:
        return structure_of(self.like).unflatten(parts)

    def joined(self, parts: Sequence[Array]) -> Vector:
        return list(parts) if self.sharded else jnp.concatenate([part.ravel() for part in parts])

    def split(self, vector: Vector) -> list[Array]:
        if self.sharded:
            return vector
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        return list(map(jnp.reshape, jnp.split(vector, ends[:-1]), self.shapes))

    def pack(self, x: Blocks) -> Vector:
        return self.joined(self.parts(x))

    def unpack(self, vector: Vector) -> Blocks:
        return self.assembled(self.split(vector))

    def period_at(self, steps: Array) -> Any:
        return functools.reduce(lambda v, k: jnp.where(steps < k, v, _ROUNDS[k]), _ROUNDS, steps)

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        x = self.first_point(x, y)
        survey = fill(jax.eval_shape(self.survey, x, jnp.int32(0)), 0)._replace(point=self.pack(x))
        search = jnp.array(Search(_FIRST_SCALE, 1, 0, 0, _NO_LEAP), self.model.dtype)
        return Iterate(x, survey, Pairs.empty(survey.point), search, survey.gradient)

    def record_like(self, iterate: Iterate, goal: Goal) -> Record:
        return super().record_like(iterate, goal)._replace(steps=iterate.survey.point)

    def proximal_steps(self, record: Record) -> Blocks:
        return self.unpack(record.steps)

    def inverse_metric(self, x: Blocks) -> LinearMap | None:
        if self.model.has_terms:
            return None
        metric = self.survey(x, jnp.int32(0)).metric
        return lambda slope: self.assembled(metric.solve(self.parts(slope)))

    def check(self, iterate: Iterate, goal: Goal) -> Check[Findings]:
        return self.tested(iterate, Findings(iterate.x, self.survey(iterate.x, goal.steps)), goal)

    def tested(self, iterate: Iterate, findings: Findings, goal: Goal) -> Check[Findings]:
        """The residual is the gradient in the inverse metric, over the root of the height.

        The default tolerance excuses some roundings of x, which is all that an exact fit leaves.
        """
        model, (x, survey, _), search = self.model, findings, Search(*iterate.search)
        energy, eps = self.energy(survey, self.slope(survey, search)), eps_of(x)
        extent = _extent(survey) + eps**2 * _extent(survey._replace(point=self.pack(goal.start)))
        blur, tol = eps**2 * extent, default_tolerance(model.dtype)
        scale = 2 * survey.height + (_ROUNDINGS * eps / tol) ** 2 * extent
        least = float(jnp.finfo(model.dtype).tiny) / tol**2
        underflows = (scale < least) & (total(tmap(jnp.abs, survey.point)) > 0)
        residual = jnp.where(underflows, jnp.inf, jnp.sqrt(relative(energy, scale)))
        zero, stuck = model.scalar(0), search.refusals >= _MOST_REFUSALS
        steps = self.fixed_point_steps(survey, search)
        return Check(
            record=Record(x, survey.objective, Residuals(residual, zero, zero), steps),
            finite=jnp.isfinite(survey.objective) & ~jnp.isnan(energy),
            beta=zero,
            findings=findings,
            failed=stuck,
            progress=Progress(survey.height, blur, search.gain),
        )

    def adapt(self, iterate: Iterate, check: Check[Findings], steps: Array) -> Iterate:
        return self.begun(iterate, check, steps, self.leap(check.findings.x))

    def begun(self, iterate: Iterate, check: Check[Findings], steps: Array, aim: Blocks) -> Iterate:
        """A round whose first trial also leaps to `aim`, unless another leap is due."""
        (x, survey, _), search = check.findings, Search(*iterate.search)
        nudged = nudge(survey.point, survey.diagonal, survey.height, check.gained)
        # Far out, the objective grows as a power of x, and a loss is too flat to show the way in.
        far = dot(survey.gradient, survey.point) > jnp.abs(survey.objective)
        far &= search.refusals == 0  # or rounds of one step would try nothing else
        leap = ot.sub(self.pack(aim), survey.point)
        leap = select(check.nudges, nudged, select(far, ot.scale(-0.5, survey.point), leap))
        search = select(
            check.nudges,
            jnp.array(Search(search.scale, 1, 0, 0, _NUDGE), self.model.dtype),
            jnp.array(search._replace(gain=0, leap=_LEAP), self.model.dtype),
        )
        pairs = iterate.pairs.forgotten(steps <= _FORGETFUL)
        return Iterate(x, survey, pairs, search, leap, iterate.sweeps)

    def leap(self, x: Blocks) -> Blocks:
        """A lower point, in a direction that the metric takes for too stiff."""
        return x

    def advance(self, iterate: Iterate, steps: Array, count: Array) -> Iterate:
        moved = self.repeat(self.step, iterate._replace(x=(), sweeps=None), steps, count)
        return moved._replace(x=self.unpack(moved.survey.point), sweeps=iterate.sweeps)

    def step(self, iterate: Iterate, steps: Array) -> Iterate:
        here, search = iterate.survey, Search(*iterate.search)
        slope = self.slope(here, search)
        trial = stored(self._trial(iterate, search, slope))
        descent = dot(slope, move := ot.sub(trial, here.point))
        there = self.evaluated(trial, here, jnp.abs(descent) < _SHORT * here.height)
        curvature = dot(difference := ot.sub(self.slope(there, search), slope), move)

        # The trapezoid rule keeps its digits where the values have lost theirs, as they do sooner
        # if terms as large as the curvature cancel in them.
        noise = rounding(here.size + _extent(here) / size(self.model.y_like) ** 0.5)
        change = there.objective - here.objective
        change = jnp.where(jnp.abs(change) <= noise, descent + curvature / 2, change)
        there = there._replace(objective=here.objective + change)

        stacked = stored(jnp.array(search.after(change, descent, curvature), self.model.dtype))
        refusals = Search(*stacked).refusals
        # With the secant of a nudge, the next step would undo it exactly, even at a saddle.
        learns = (refusals == 0) & (curvature > 0) & (search.leap != _NUDGE)
        pairs = iterate.pairs.added(move, difference, curvature, learns)
        here = tmap(lambda a, b: a if a is b else jnp.where(refusals == 0, a, b), there, here)
        return iterate._replace(survey=here, pairs=pairs.forgotten(refusals > 1), search=stacked)

    def _trial(self, iterate: Iterate, search: Search, slope: Vector) -> Vector:
        here, pairs = iterate.survey, iterate.pairs
        shares = pairs.shares(slope)
        rest = here._replace(gradient=ot.sub(here.gradient, pairs.explained(shares)))
        plain, finish = self.plain_step(rest, search.scale * search.length)
        correction = pairs.correction(-search.length * shares, plain)
        return finish(ot.add_scale(correction, jnp.minimum(search.leap, 1), iterate.leap))

    def evaluated(self, point: Vector, last: Survey, short: Array) -> Survey:
        """After a `short` step the slopes tell the change, so the objective may be left alone."""
        x = self.unpack(point)
        smooth, gradient = jax.value_and_grad(self.model.smooth)(x)
        objective = smooth + self.model.f(x)
        return last._replace(point=point, objective=objective, gradient=self.pack(gradient))

    def energy(self, survey: Survey, slope: Vector) -> Array:
        """Its squared norm in the inverse metric."""
        return dot(slope, self.joined(survey.metric.solve(self.split(slope))))

    def slope(self, survey: Survey, search: Search) -> Vector:
        """The gradient, with a subgradient of each term."""
        return survey.gradient

    def fixed_point_steps(self, survey: Survey, search: Search) -> Vector:
        """The lengths at which `slope` finds those."""
        return tmap(lambda d: ratio(1, d, 1), survey.diagonal)

    def plain_step(self, survey: Survey, scale: Array) -> Any:
        """The move in the metric alone, and the function from a further move to the trial."""
        move = ot.scale(-scale, self.joined(survey.metric.solve(self.split(survey.gradient))))
        return move, lambda further: ot.add(survey.point, ot.add(move, further))


def _extent(survey: Survey) -> Array:
    """The squared size of x, in the metric's diagonal."""
    return dot(survey.diagonal, ot.mul(survey.point, survey.point))
