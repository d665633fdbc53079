"""`Adaptive` on a low-rank model: ADMM with an adaptive penalty, one factor after another."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._stopping._goal import Goal, Residuals, still_gaining
from iadmmn_jax._util._hardware import short_type
from iadmmn_jax._util._rounding import magnitude, rounding, trapezoid
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    after,
    all_finite,
    dot,
    dtype_of,
    eps_of,
    fill,
    norm,
    only_if,
    ratio,
    select,
    size,
    when,
)
from iadmmn_jax.methods._base import Check, Periodic, Record
from iadmmn_jax.methods._feasible import NonmonotoneIteration

from . import _ridges
from ._first_condition import Tested, first_test
from ._gauge import balanced, centred, has_gauge
from ._loss import Loss, rough_loss
from ._starts import TINY_STEP, pulled_in, revived
from .control._control import Control
from .control._penalty import Penalty
from .control._safeguard import Progress
from .control._steering import Penalties
from .control._tuning import tuning_for
from .control._weights import Weights
from .steps import _y_step
from .steps._block_step import Fit, bases_at, block_step
from .steps._metric import Bases, Ridge
from .steps._newton_step import newton_step
from .steps._precision import outweighs_rounding, stored_as
from .steps._y_step import Split

_LONGEST_SUGGESTION = 0.3  # of x; a product is far from its linearisation beyond that


class Checked(NamedTuple):
    """The iterate at the last check, before it was extrapolated."""

    x: Blocks
    objective: Array  # infinite before the first check
    F_gradient: Blocks
    slope: Blocks
    tested: Array  # under any tol, so that the steps may depend on `slope` and on the residual


class Iterate(NamedTuple):
    x: Blocks
    split: Split
    control: Control
    ridges: tuple[Ridge, ...]  # F's curvature in each factor
    directions: Blocks  # warm starts of the power iterations for those
    bases: tuple[Bases, ...]
    checked: Checked
    precise: Array  # the residual is small enough for rounding to matter
    mixed: Any = None  # the steps are still in mixed precision; None on a device without it


class Findings(NamedTuple):
    loss: Loss
    now: Checked
    weights: Weights  # for the next steps


class RoundStart(NamedTuple):
    """How the steps up to the next check begin."""

    control: Control
    x: Blocks
    jumped: Array  # so that y and the target must follow
    checked: Checked


class Alternating(NonmonotoneIteration[Iterate, Findings], Periodic[Iterate, Findings]):
    form = "alternating"
    period = 6  # steps between checks; even, as over-relaxed iterates alternate in sign
    patience = 80

    def __init__(self, view: LowRank) -> None:
        super().__init__(view.given)
        self.view, self.core = view, view.model
        self.tuning = tuning_for(view)
        self.penalties = Penalties(view)
        self.short = short_type(view.model.dtype) if self.penalties.has_admm else None
        self.needs_confirming = not view.even
        self.mostly_trusted = view.model.F_is_ridge(view.like)

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        """Without a y or a multiplier, beta waits for what the first check finds."""
        model, x, one = self.core, self.first_point(x, y), self.model.scalar(1)
        penalty, weights = Penalty(one, one, one, one), self.penalties.first_weights()
        blank = fill(model.y_like, 0) if self.penalties.has_admm else None
        split = Split(blank, blank, one, weights, stale=jnp.bool_(True))
        seeded = y is not None or multiplier is not None
        if seeded and self.penalties.has_admm and not self.view.relinked:
            y = model.h(x) if y is None else y
            gradient, diagonal = gradient_and_diagonal(model.G, y)
            if multiplier is not None:
                gradient = ot.scale(-1, model.original.coupling.transpose(multiplier))
            penalty = Penalty.first(
                self.view, Loss.of(self.view, y, gradient, diagonal), self.tuning
            )
            split = _y_step.fitted(y, gradient, penalty.beta, weights)
        ridges, directions = _ridges.first(self.view, x)
        return Iterate(
            x,
            split,
            Control.first(model, penalty, one, weights),
            ridges,
            directions,
            bases=fill(jax.eval_shape(lambda: bases_at(self.view, x, ridges)), 0),
            checked=Checked(x, model.scalar(jnp.inf), fill(x, 0), fill(x, 0), jnp.bool_(False)),
            precise=jnp.bool_(False),
            mixed=None if self.short is None else jnp.bool_(True),
        )

    def moved_to(self, iterate: Iterate, x: Blocks) -> Iterate:
        """The next check counts as the first."""
        unchecked = iterate.checked._replace(x=x, objective=self.model.scalar(jnp.inf))
        split = iterate.split._replace(stale=jnp.bool_(True))
        return iterate._replace(x=x, split=split, checked=unchecked)

    def advance(self, iterate: Iterate, steps: Array, count: Array) -> Iterate:
        """Under `vmap`, each kind of step costs only if some member takes it."""

        @jax.named_scope("newton")
        def newton(x: Blocks) -> Blocks:
            return self.repeat(functools.partial(self._newton, iterate), x, steps, count)

        admm = functools.partial(self._admm, steps=steps, count=count)
        if not self.penalties.has_newton:
            return admm(iterate)
        if not self.penalties.has_admm:
            return iterate._replace(x=newton(iterate.x))
        iterate = iterate._replace(x=when(iterate.control.newton, newton, iterate.x))
        return when(~iterate.control.newton, admm, iterate)

    def _admm(self, iterate: Iterate, steps: Array, count: Array) -> Iterate:
        @jax.named_scope("mixed")
        def mixed(iterate: Iterate) -> Iterate:
            short = iterate._replace(split=stored_as(self.short, iterate.split))
            short = self.repeat(
                functools.partial(self.step, precision=self.short), short, steps, count
            )
            return short._replace(split=stored_as(self.core.dtype, short.split))

        full = functools.partial(self.repeat, self.step, steps=steps, count=count)
        if self.short is None:
            return full(iterate)
        return when(~iterate.mixed, full, when(iterate.mixed, mixed, iterate))

    def step(self, iterate: Iterate, steps: Array, precision: Any = None) -> Iterate:
        """`precision` is a shorter dtype for the large arrays and products."""
        model, control = self.core, iterate.control
        relaxation, h = control.relaxation(steps, self.tuning), self.view.h(iterate.x, precision)
        split = _y_step.step(model, stored_as(model.dtype, iterate.split), h, control, relaxation)
        split = stored_as(precision, split)
        return iterate._replace(x=self._sweep(iterate, split.target, steps), split=split)

    def _sweep(self, iterate: Iterate, target: Tree, steps: Array) -> Blocks:
        x, control = iterate.x, iterate.control
        relaxation = control.block_relaxation(steps, self.tuning)
        precise = dtype_of(target) == self.core.dtype and iterate.precise
        fit = Fit(target, control.weights, control.beta, relaxation, precise)
        for k, factor in enumerate(self.view.factors):
            ridge, bases = iterate.ridges[k], iterate.bases[k]
            x = factor.put(x, block_step(self.view, factor, x, ridge, bases, fit))
        return x

    def _newton(self, iterate: Iterate, x: Blocks, steps: Array) -> Blocks:
        view, reins = self.view, iterate.control.reins(steps, self.tuning)
        if len(view.factors) == 1:  # over-relaxation pays where one factor waits for another
            reins = reins._replace(relaxation=1.0)
        ridge = _ridges.F_diagonal(view, x, iterate.ridges)
        for factor in view.factors:
            x = factor.put(x, newton_step(view, factor, x, factor.take(ridge), reins))
        return x

    def check(self, iterate: Iterate, goal: Goal) -> Check[Findings]:
        """The objective and the `Loss` steer the steps. The test runs only where it may pass."""
        model, x = self.core, iterate.x
        h, (F, F_gradient) = self.view.h(x), jax.value_and_grad(model.F)(x)
        parts = F, model.f(x), model.G(h)
        objective = sum(parts[1:], parts[0])
        gain = iterate.checked.objective - objective
        gaining = functools.partial(still_gaining, gain, magnitude(parts), goal.first_objective)

        record, h = self._point_to_test(x, objective, h, goal.standby)
        loss = rough_loss(self.view, h)
        creeping = iterate.control.extrapolation.is_full & self.needs_confirming
        wanted = (~(goal.hurried & gaining(goal.tol)) | creeping) & goal.wanted
        tested = self._tested(wanted, iterate, goal, record, h, loss)
        now = Checked(x, objective, F_gradient, tested.slope, ~gaining(0))
        afresh = iterate.control.newton | jnp.isinf(iterate.checked.objective)
        loss, weights = self.penalties.weighed(
            h, loss, iterate.control.weights, afresh, self.tuning
        )
        return Check(
            record=record._replace(residuals=tested.residuals, steps=tested.steps),
            finite=all_finite((record.objective, dot(tested.slope, record.point))),
            beta=iterate.control.beta,
            findings=Findings(loss, now, weights),
            failed=iterate.control.safeguard.exhausted,
            doubtful=tested.doubtful if self.mostly_trusted else True,
            stuck=creeping & tested.doubtful,
        )

    def _point_to_test(
        self, x: Blocks, objective: Array, h: Tree, standby: Record | None
    ) -> tuple[Record, Tree]:
        """The iterate, or a better point that the run is about to return; and h there."""
        inf = self.core.scalar(jnp.inf)
        record = Record(x, objective, Residuals(inf, inf, inf), fill(x, 1))
        if standby is not None:
            behind = standby.objective < jnp.fmin(objective, inf)
            record = select(behind, standby, record)
            h = only_if(behind, self.view.h, record.point, h)
        return record, after(record.objective, h)

    def _tested(
        self, wanted: Array, iterate: Iterate, goal: Goal, record: Record, h: Tree, loss: Loss
    ) -> Tested:
        def test(inputs: Any) -> Tested:
            return first_test(self.view, iterate.ridges, iterate.control, goal, *inputs)

        untested = Tested(record.residuals, fill(record.point, 0), record.steps, jnp.bool_(False))
        return only_if(wanted, test, (record, h, loss), untested)

    def adapt(
        self, iterate: Iterate, check: Check[Findings], best: Record, steps: Array
    ) -> Iterate:
        (loss, now, _), first = check.findings, jnp.isinf(iterate.checked.objective)
        control, x, jumped, checked = select(
            first, self._first_round(iterate, check, first), self._next_round(iterate, check, best)
        )
        at = select(jumped, x, now.x)
        ridges, directions = _ridges.measured(self.view, iterate, now, at)
        control = self._settle(control)
        if self.penalties.switches:
            control = select(steps == self.period, control.forgiven(), control)
            newton = self.penalties.wants_newton(loss, control.safeguard, self.tuning)
            newton |= _ridges.overstated(self.view, at, ridges, loss)
            control = control._replace(newton=newton | check.doubtful & self.mostly_trusted)
        if has_gauge(self.view):
            careful = first | (control.safeguard.failures > 0) | control.safeguard.majorises
            x = select(careful, x, balanced(self.view, x, ridges))
        x = centred(self.view, x, ridges)
        x = when(first, functools.partial(revived, self.view, loss, ridges), x)
        split = iterate.split._replace(stale=jumped | iterate.control.newton)
        near = now.tested & (check.record.residuals.worst < eps_of(x) ** 0.35)
        precise = iterate.precise | near | (control.safeguard.restarts > 0)
        mixed, bases = iterate.mixed, bases_at(self.view, x, ridges)
        if self.short is not None:
            gain = (iterate.checked.objective - now.objective) / size(self.core.y_like)
            mixed &= ~precise & outweighs_rounding(self.short, loss, gain)
        return Iterate(x, split, control, ridges, directions, bases, checked, precise, mixed)

    def _first_round(self, iterate: Iterate, check: Check[Findings], wanted: Array) -> RoundStart:
        (loss, now, weights), seeded = check.findings, ~iterate.split.stale
        far_out = wanted & ~seeded & (dot(now.slope, now.x) > now.objective)
        factor, objective, loss = pulled_in(self.view, now.x, now.objective, loss, far_out)
        penalty = select(
            seeded, iterate.control.penalty, Penalty.first(self.view, loss, self.tuning)
        )
        control = Control.first(self.core, penalty, objective, weights)
        return RoundStart(control, ot.scale(factor, now.x), ~seeded, now)

    def _next_round(self, iterate: Iterate, check: Check[Findings], best: Record) -> RoundStart:
        (loss, now, weights), before = check.findings, iterate.checked
        moved, change = ot.sub(now.x, before.x), now.objective - before.objective
        estimate = trapezoid(before.slope, now.slope, moved)
        hidden = (jnp.abs(change) <= rounding(now.objective)) & before.tested & now.tested
        change = jnp.where(hidden, estimate, change)
        excess = now.objective - best.objective - rounding(best.objective)
        progress = Progress(now.objective, change, jnp.where(check.finite, excess, jnp.inf))

        restart = iterate.control.safeguard.must_restart(progress)
        control, alpha = iterate.control.after(self.view, loss, progress, self.tuning)
        control = control._replace(weights=select(restart, control.weights, weights))
        x = self._extrapolated(now.x, alpha, moved)
        if check.suggestion is not None:  # along a valley in which no factor alone can move
            longest = _LONGEST_SUGGESTION * control.boldness**2 * norm(x)
            share = jnp.fmin(ratio(longest, norm(check.suggestion)), control.boldness)
            x = ot.add_scale(x, share, check.suggestion)
        x = select(restart, best.point, x)
        checked = select(restart, before._replace(x=x, objective=best.objective), now)
        return RoundStart(control, x, restart, checked)

    def _extrapolated(self, x: Blocks, alpha: Array, moved: Blocks) -> Blocks:
        """Newton steps need x inside its domain, so it goes at most half way to the boundary."""
        if not (self.penalties.has_newton and self.core.has_terms):
            return ot.add_scale(x, alpha, moved)
        far = self.core.prox_all(ot.add_scale(x, 2 * alpha, moved), fill(x, TINY_STEP))
        return ot.add_scale(x, 0.5, ot.sub(far, x))

    def _settle(self, control: Control) -> Control:
        return control
