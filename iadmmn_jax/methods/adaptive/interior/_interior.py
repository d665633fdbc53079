"""A primal-dual interior-point method, with a line search where the problem is not quadratic.

A check factors Newton's system, and finds the predictor, which also tells what is left to gain. The
step chooses the barrier weight mu from it, corrects it, and searches along the result.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model._program import NonlinearProgram
from iadmmn_jax._stopping import _optimality
from iadmmn_jax._stopping._goal import Goal, default_tolerance
from iadmmn_jax._stopping._verdict import Progress, nudge
from iadmmn_jax._tracing.analyses._structure import degree
from iadmmn_jax._util._trees import Blocks, Tree, all_finite, fill, only_if, ratio, select, stored
from iadmmn_jax._util._vectors import greatest, summed, sums
from iadmmn_jax.methods._base import Check, Record, Stepwise
from iadmmn_jax.methods.adaptive._constrained import Constrained

from . import _newton, _search
from ._barrier import CENTRAL, SLIGHT, Barrier, Point
from ._local import Local
from ._newton import Direction, System
from ._ray import is_ray
from ._restoration import Restoration
from ._room import Room
from ._units import Units, units_at

_WARM = 1e-4  # the first mu where the multipliers are known, over that of a cold start
_SOFTEST = 1e7  # roundings of its first value, down to which the scaling follows the objective
_DAMPED = 0.3  # of the gap, which stays after a step that had to be made convex
_BEYOND = 1e-3  # of the gap that the stopping test allows; no step aims lower
_LONGEST = 1e4  # a step, over the way so far; along a ray, Newton's has no limit
_SHORT = 0.2  # a search that ends under this share of its step raises the caution
_LEAST_CAUTION, _CAUTION_FACTOR = 1e-6, 10
_RUNAWAY = 1e6  # the worth of the violation, over the objective's first scale
_OVERSTATED = 1e4  # the most that the test takes that scale for, over the first objective
_STRICT_CHECKS = 4  # checks near the end at which a point must pass with its active entries exact


class Iterate(NamedTuple):
    x: Blocks
    point: Point
    units: Units
    convexifying: Array  # the last share of damping that made a step convex
    caution: Array  # the damping after short searches, in the program's units
    singular: Array  # whether a step has come out as NaN
    funnel: Array
    restoration: Restoration
    closing: Array  # checks with nothing left to gain
    room: Room
    has_ray: Array  # so that only a feasible point is lacking for the program to be unbounded


class Outlook(NamedTuple):
    """What the predictor expects to gain, beside the gap."""

    decrement: Array  # from the slope
    worth: Array  # from the rows' residuals, by their new multipliers
    penalty: Array  # from those of relaxed rows

    @property
    def lag(self) -> Array:
        return self.decrement + self.worth + self.penalty


class Findings(NamedTuple):
    local: Local
    system: System
    predictor: Direction
    outlook: Outlook
    convexifying: Array
    allowed_gap: Array  # by the stopping test
    closing: Array
    left: Array  # to gain under the penalty; infinite where that must not rise
    feasible: Array
    travelled: Array  # from the start, in lengths
    has_ray: Array
    start: Array


class Interior(Constrained[Iterate, Findings], Stepwise[Iterate, Findings]):
    form = "interior"
    patience = 30

    def __init__(self, model: Reduced, x: Blocks) -> None:
        super().__init__(model)
        x = model.extend(fill(x, 0), None)
        self.program = NonlinearProgram(model, x)
        smooth, self.affine = degree(model.smooth, x).high, degree(model.h, x).high <= 1
        self.linear, self.quadratic = self.affine and smooth <= 1, self.affine and smooth <= 2
        self.finds_rays = self.quadratic

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        x = self.first_point(x, y)
        if multiplier is None:
            return self._first_iterate(x, None)
        subgradient = self.first_multiplier(self.model.h(x), multiplier)
        return self._first_iterate(x, self.program.joined(fill(x, 0), subgradient))

    def warm_start(self, iterate: Iterate, x: Blocks) -> Iterate:
        multipliers = self._barrier(iterate).multipliers(iterate.point)
        usable = all_finite(multipliers) & ~iterate.restoration.active
        return self._first_iterate(self.first_point(x, None), multipliers, usable)

    def _first_iterate(self, x: Blocks, multipliers: Array | None, warm: Any = True) -> Iterate:
        """Of the `multipliers`, only those of the rows are read."""
        program, zero = self.program, self.model.scalar(0)
        unknowns = program.of_unknowns(x)
        _, values, gradient, _, hessian = program.expansion(unknowns, zero + 1)
        units = stored(units_at(program, values, gradient, hessian))
        barrier = Barrier(program.pieces, units)
        point = self._centred(barrier, values)
        if multipliers is not None:
            slope = jax.grad(program.lagrangian)(jnp.where(program.is_row, multipliers, unknowns))
            multipliers = jnp.where(program.is_row, multipliers, -slope)
            point = select(warm, barrier.start(values, multipliers, _WARM * units.cost), point)
        violation = summed(jnp.abs(values - barrier.values(point)) / units.lengths)
        first = Iterate(
            x=x,
            point=point,
            units=units,
            convexifying=zero,
            caution=zero,
            singular=jnp.bool_(False),
            funnel=_search.first_funnel(violation, program.entries - program.unknowns),
            restoration=Restoration.none(zero),
            closing=jnp.int32(0),
            has_ray=jnp.bool_(False),
            room=Room.first(zero + 1, cold=multipliers is None),
        )
        return self._at(first, point)

    def _centred(self, barrier: Barrier, values: Array, gap: Any = 0) -> Point:
        """A cold start, with this `gap` or more."""
        mu = jnp.maximum(barrier.units.cost, gap / barrier.pairs)
        push = CENTRAL if self.linear else SLIGHT
        return barrier.start(values, barrier.central_multipliers(values), mu, push)

    def _barrier(self, iterate: Iterate) -> Barrier:
        return Barrier(self.program.pieces, iterate.units)

    def _at(self, iterate: Iterate, point: Point) -> Iterate:
        x = self.program.blocks(self._barrier(iterate).values(point))
        return iterate._replace(x=x, point=point)

    def _linearised(self, iterate: Iterate) -> tuple[Local, System, Array]:
        """With Newton's system factored, and the share of damping that made it convex."""
        program, units, restoration = self.program, iterate.units, iterate.restoration
        units = units._replace(cost=units.cost * jnp.maximum(restoration.weight, 1))
        give = jnp.where(restoration.active & program.is_row, 1 / units.scaling, 0)
        weight = self.model.scalar(~iterate.has_ray)
        local = Local(program, Barrier(program.pieces, units), iterate.point, give, weight)
        scaling = self._softening(iterate, local) * units.scaling
        system, damping = System(local, scaling), iterate.caution * scaling
        share = self.model.scalar(0)
        if not self.linear:
            damping, share = system.convexified(damping, iterate.convexifying)
        system.factor(damping, least_shift=~iterate.singular)
        return local, system, share

    def _softening(self, iterate: Iterate, local: Local) -> Array:
        """A far start may have overstated the curvature by so much that the true one is lost."""
        fallen = local.cost / iterate.units.cost
        if self.quadratic:
            left = (local.objective + local.gap) / self._first_scale(iterate)
            fallen = jnp.minimum(fallen, jnp.maximum(left, _SOFTEST * local.eps))
        return jnp.where(local.cost > 0, jnp.clip(fallen, local.eps, 1), 1)

    def check(self, iterate: Iterate, goal: Goal) -> Check[Findings]:
        local, system, share = self._linearised(iterate)
        predictor = _newton.predict(system)
        outlook = _outlook(local, predictor.move)
        tol = jnp.where(goal.tol > 0, goal.tol, default_tolerance(self.model.dtype))
        unresolved = local.unresolved(predictor.move) if self.quadratic else 0
        # The last digits of the active entries are asked for only while they may come cheaply.
        exact = (share == 0) & (iterate.closing < _STRICT_CHECKS)
        record, closing, allowed_gap = self._tested(
            iterate, local, outlook.decrement + unresolved, exact, goal._replace(tol=tol)
        )
        residuals = record.residuals

        objective = local.objective + self._first_scale(iterate)
        dwarfed, telling = iterate.restoration.dwarfs(local.penalty, objective), iterate.caution < 1
        stationary = iterate.restoration.is_stationary(local.penalty, local.gap, outlook.lag)
        stationary &= share == 0
        finite = jnp.isfinite(local.smooth + greatest(jnp.abs(local.residual)))
        (travelled,) = local.extents(local.values - self.program.of_unknowns(goal.start))
        lost = jnp.maximum(travelled, iterate.caution) * local.eps > 1
        has_ray = iterate.has_ray
        if self.quadratic:
            has_ray |= is_ray(local, local.barrier.values(predictor.move), unresolved > local.gap)
            lost &= has_ray == iterate.has_ray  # a new ray starts the run afresh
        return Check(
            record=record,
            finite=finite,
            beta=local.gap / local.barrier.pairs,
            progress=Progress(
                height=local.objective,
                blur=local.noise + local.gap,
                gain=outlook.decrement,
                convex=(share == 0) & (self.quadratic or ~local.has_idle_unknown),
            ),
            failed=~finite | lost | (closing > self.patience),
            infeasible=stationary & dwarfed & telling & (residuals.feasibility > tol**0.5),
            unbounded=has_ray & (residuals.feasibility < tol),
            findings=Findings(
                local=local,
                system=system,
                predictor=predictor,
                outlook=outlook,
                convexifying=share,
                allowed_gap=allowed_gap,
                closing=closing,
                left=jnp.where(telling & ~dwarfed, local.gap + outlook.lag, jnp.inf),
                feasible=residuals.feasibility < tol,
                travelled=travelled,
                has_ray=has_ray,
                start=self.program.of_unknowns(goal.start),
            ),
        )

    def _tested(
        self, iterate: Iterate, local: Local, decrease: Array, exact: Array, goal: Goal
    ) -> tuple[Record, Array, Array]:
        """The stopping test, where Newton's step predicts this `decrease`.

        With its record come the count of checks whose gap has passed, and the gap that would.
        """
        first, tol = self._first_scale(iterate), goal.tol
        if not self.affine:  # a row that is flat at the start overstates that scale without limit
            seen = _OVERSTATED * jnp.abs(goal.first_objective)
            first = jnp.where(seen > 0, jnp.minimum(first, seen), first)
        scale = _optimality.objective_scale(local.objective, local.terms, first)
        remaining = _optimality.remaining(local.gap, decrease, scale, exact)
        closing = iterate.closing + (remaining < tol)
        shown, residuals = local.shown(scale, tol, strict=exact & (closing > 0))
        if self.linear and not local.barrier.kinked.any():
            lost = _optimality.lost_in_rounding(local.noise, scale)
            remaining = jnp.maximum(remaining, 2 * default_tolerance(self.model.dtype) * lost)
        steps = self.program.blocks(1 / local.barrier.units.scaling)
        record = Record(shown, self.objective(shown), residuals.with_failure(remaining), steps)
        return record, closing, tol * _optimality.gap_scale(scale, exact)

    def _first_scale(self, iterate: Iterate) -> Array:
        return iterate.units.cost * self.program.entries

    def _next_mu(self, found: Findings) -> Array:
        """A gap that closes ahead of the other residuals would jam the steps against the bounds.

        A quadratic program's residuals fall with its gap by themselves. In any other, a poor
        step can widen the gap, and a mu that followed it would run away.
        """
        local = found.local
        gaps = (
            _newton.wanted_gap(local, found.predictor),
            0 if self.quadratic else jnp.minimum(local.gap, found.outlook.lag),
            _DAMPED * local.gap * (found.convexifying > 0),
            _BEYOND * found.allowed_gap,
        )
        mu = functools.reduce(jnp.maximum, gaps) / local.barrier.pairs
        most = jnp.where(greatest(local.give) > 0, jnp.inf, local.barrier.units.cost)
        return mu if self.quadratic else jnp.minimum(mu, most)

    def _moved(self, iterate: Iterate, found: Findings) -> tuple[Point, _search.Found, Array]:
        """With the share of the violation that the move removes, by the linearisation."""
        local, barrier, mu = found.local, found.local.barrier, self._next_mu(found)
        searched = not self.quadratic
        (move, unmet), primal, dual = _newton.correct(
            local, found.system, found.predictor, mu, searched
        )
        (extent,) = local.extents(barrier.values(move))
        primal = jnp.minimum(primal, ratio(_LONGEST * (1 + found.travelled), extent, 1))
        search = _search.Found.whole(move, iterate.funnel)
        if searched:
            hard, system = ~iterate.restoration.active, None if self.affine else found.system
            search = _search.Search(local, system, move, mu, hard).run(primal, iterate.funnel)
        primal, dual = search.share * primal, jnp.where(search.share > 0, dual, 0)
        move = barrier.scaled(move, primal, dual, dual if self.linear else primal)
        point = stored(barrier.moved(local.point, ot.add(move, search.correction)))
        point = barrier.slackened(point, search.surplus) if searched else point
        left_unmet = ratio(summed(local.in_lengths(unmet)), local.infeasibility)
        return point, search, primal * (1 - left_unmet)

    def step(self, iterate: Iterate, check: Check[Findings]) -> Iterate:
        found, local, before = check.findings, check.findings.local, iterate.restoration
        point, search, progress = self._moved(iterate, found)
        usable = jnp.isfinite(greatest(jnp.abs(point.inner + point.outer)))
        progress = jnp.where(usable, progress, 0)
        violation = jnp.where(found.feasible, 0, local.infeasibility)
        after = before.after(
            violation, progress, search.gained, local.penalty, found.left, self.program.entries
        )

        # Near a bound the barrier has no room to follow a new penalty, so it starts afresh.
        restarts = after.weight > before.weight
        if not self.affine:
            # Nor do multipliers return that ran away while the linearised rows could not hold.
            runaway = found.outlook.worth > _RUNAWAY * self._first_scale(iterate)
            restarts |= runaway & before.is_blocked(violation, progress)
        gap = before.raised(local.penalty)
        afresh = self._centred(self._barrier(iterate), local.evaluated, gap)
        point = select(restarts, afresh, select(usable, point, local.point))
        if not self.linear:
            point = select(check.nudges, self._nudged(local, check.gained), point)

        # Damping cannot shorten a step towards feasibility; that is left to the restoration.
        short = ~usable | (search.share < _SHORT) & (search.for_objective | found.feasible)
        curved_down, funnel = found.convexifying > 0, search.funnel
        moved = self._at(iterate, point)._replace(
            convexifying=jnp.where(curved_down, found.convexifying, iterate.convexifying),
            caution=jnp.where(restarts | check.nudges, 0, _next_caution(iterate.caution, short)),
            funnel=jnp.where(before.active, jnp.maximum(funnel, 2 * violation), funnel),
            singular=iterate.singular | ~usable,
            restoration=after,
            closing=jnp.where(check.nudges, 0, found.closing),
            room=iterate.room.settled(),
        )
        return self._or_begun_again(iterate, found, moved) if self.quadratic else moved

    def _nudged(self, local: Local, gained: Array) -> Point:
        """A warm start, as the way off a saddle needs room. Lengths keep offsets out of it."""
        units = local.barrier.units
        sizes = jnp.minimum(jnp.abs(local.values), units.lengths)
        move = jnp.where(
            self.program.is_row, 0, nudge(sizes, units.scaling, local.objective, gained)
        )
        return local.barrier.start(local.values + move, local.multipliers, _WARM * local.cost)

    def _or_begun_again(self, iterate: Iterate, found: Findings, moved: Iterate) -> Iterate:
        """With more room after a cramped start; or after a ray, to look for a feasible point."""
        local, room, zero = found.local, iterate.room, self.model.scalar(0)
        shares = local.barrier.longest_steps(local.point, found.predictor.move, 1)
        cramped = room.is_cramped(*shares) & (found.convexifying == 0)
        new_ray = found.has_ray & ~iterate.has_ray

        def begun(room: Room) -> Iterate:
            point = room.start(self._barrier(iterate), self.program.evaluate(found.start)[1])
            return self._at(iterate, point)._replace(
                room=select(new_ray, room.settled(), room),
                has_ray=found.has_ray,
                restoration=Restoration.none(zero),
                caution=zero,
                closing=jnp.int32(0),
            )

        room = select(cramped, room.enlarged(*shares, central=self.linear), room)
        return only_if(new_ray | cramped, begun, room, moved)

    def record_like(self, iterate: Iterate, goal: Goal) -> Record:
        record, shape = super().record_like(iterate, goal), (3, len(self.program.summed))
        return record._replace(point=record.point._replace(sums=jnp.zeros(shape, self.model.dtype)))

    def objective(self, point: Any) -> Array:
        return self.program.objective(point.x)

    def prefers(self, new: Record, old: Record) -> Any:
        """Near the end, rounding may spoil a point that nearly passed."""
        near = default_tolerance(self.model.dtype) ** 0.5
        lower = new.objective < old.objective - near * jnp.abs(old.objective)
        return (new.residuals.worst <= old.residuals.worst) | ~(old.residuals.worst < near) | lower


def _outlook(local: Local, move: Point) -> Outlook:
    decrements = local.decrements(local.barrier.values(move))
    worths = local.worths(local.barrier.multipliers(move))
    return Outlook(*sums(decrements, worths, local.penalties(local.residual)))


def _next_caution(caution: Array, short: Array) -> Array:
    relieved = jnp.where(caution > _LEAST_CAUTION, caution / _CAUTION_FACTOR, 0)
    return jnp.where(short, jnp.maximum(_CAUTION_FACTOR * caution, _LEAST_CAUTION), relieved)
