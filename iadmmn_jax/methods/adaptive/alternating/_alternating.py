"""`Adaptive` where each block step is one small linear solve: ADMM with an adaptive penalty."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._local._scales import Scales, capped_force, dual_norm, pooled_extent, pooled_scales
from iadmmn_jax._model._curvature import (
    BlockForm,
    gradient_and_diagonal,
    hessian_product,
    power_iteration,
    unit_probe,
)
from iadmmn_jax._model._model import Reduced, in_block
from iadmmn_jax._stopping._goal import Goal, Residuals, still_gaining
from iadmmn_jax._stopping._gradient import Measured, first_condition
from iadmmn_jax._util._rounding import magnitude, rounding, trapezoid
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    after,
    all_finite,
    dot,
    eps_of,
    fill,
    largest,
    norm,
    only_if,
    ratio,
    select,
    size,
    tmap,
    with_block,
)
from iadmmn_jax.methods._base import Check, Periodic, Record
from iadmmn_jax.methods.adaptive._feasible import NonmonotoneIteration

from . import _y_step
from ._block_step import Fit, block_step, metric_of, safe_steps
from ._control import Control
from ._loss import Loss, exact_loss, is_sampled, rough_loss
from ._penalty import Penalty
from ._safeguard import Progress
from ._tuning import FOR_QUADRATICS, Tuning
from ._y_step import Split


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
    kappa: Blocks  # the curvature of F in each block
    directions: Blocks  # warm starts of the power iterations for kappa
    checked: Checked
    precise: Array  # the residual is small enough for rounding to matter


class Findings(NamedTuple):
    loss: Loss
    now: Checked


class Plan(NamedTuple):
    """How the steps up to the next check begin."""

    control: Control
    x: Blocks
    jumped: Array  # so that y and the target must follow
    checked: Checked


class Alternating(NonmonotoneIteration[Iterate, Findings], Periodic[Iterate, Findings]):
    form = "alternating"
    period = 6  # steps between checks; even, as over-relaxed iterates alternate in sign
    patience = 80

    def __init__(self, model: Reduced, forms: list[BlockForm]) -> None:
        super().__init__(model)
        self.forms = forms
        self.tuning = FOR_QUADRATICS if model.G_quadratic else Tuning()

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        """Without a y or a multiplier, beta waits for what the first check finds."""
        model, x, one = self.model, self.first_point(x, y), self.model.scalar(1)
        penalty, blank = Penalty(one, one, one, one), fill(model.y_like, 0)
        split = Split(blank, blank, one, stale=jnp.bool_(True))
        if y is not None or multiplier is not None:
            y = model.h(x) if y is None else y
            gradient, diagonal = gradient_and_diagonal(model.G, y)
            if multiplier is not None:
                gradient = ot.scale(-1, model.original.coupling.transpose(multiplier))
            penalty = Penalty.first(model, Loss.of(model, y, gradient, diagonal), self.tuning)
            target = ot.add_scale(y, -1 / penalty.beta, gradient)
            split = Split(y, target, penalty.beta, stale=jnp.bool_(False))
        return Iterate(
            x=x,
            split=split,
            control=Control.first(model, penalty, one),
            kappa=tuple(model.scalar(0) for _ in x),
            directions=() if model.F_is_ridge(x) else tuple(map(unit_probe, x)),
            checked=Checked(x, model.scalar(jnp.inf), fill(x, 0), fill(x, 0), jnp.bool_(False)),
            precise=jnp.bool_(False),
        )

    def moved_to(self, iterate: Iterate, x: Blocks) -> Iterate:
        """The next check counts as the first."""
        unchecked = iterate.checked._replace(x=x, objective=self.model.scalar(jnp.inf))
        split = iterate.split._replace(stale=jnp.bool_(True))
        return iterate._replace(x=x, split=split, checked=unchecked)

    def _sweep(self, iterate: Iterate, target: Tree, steps: Array) -> Blocks:
        x, control = iterate.x, iterate.control
        fit = Fit(target, control.beta, control.stretch(steps, self.tuning), iterate.precise)
        for i, form in enumerate(self.forms):
            x = with_block(x, i, block_step(self.model, form, x, i, iterate.kappa[i], fit))
        return x

    def step(self, iterate: Iterate, steps: Array) -> Iterate:
        model, control = self.model, iterate.control
        relaxation = control.relaxation(steps, self.tuning)
        split = _y_step.step(model, iterate.split, model.h(iterate.x), control, relaxation)
        return iterate._replace(x=self._sweep(iterate, split.target, steps), split=split)

    def check(self, iterate: Iterate, goal: Goal) -> Check[Findings]:
        """The objective and the `Loss` steer the steps. The test runs only where it may pass."""
        model, x = self.model, iterate.x
        h, (F, F_gradient) = model.h(x), jax.value_and_grad(model.F)(x)
        parts = F, model.f(x), model.G(h)
        objective = sum(parts[1:], parts[0])
        gain = iterate.checked.objective - objective
        gaining = functools.partial(still_gaining, gain, magnitude(parts), goal.first_objective)

        inf = model.scalar(jnp.inf)
        record = Record(x, objective, Residuals(inf, inf, inf), fill(x, 1))
        if goal.standby is not None:
            behind = goal.standby.objective < jnp.fmin(objective, inf)
            record = select(behind, goal.standby, record)
            h = only_if(behind, model.h, record.point, h)
        loss = rough_loss(model, after(record.objective, h))

        def test(inputs: Any) -> tuple[Residuals, Blocks, Blocks]:
            return self._test(iterate, goal, *inputs)[1:]

        untested = record.residuals, fill(x, 0), record.steps
        wanted = ~(goal.hurried & gaining(goal.tol))
        residuals, slope, steps = only_if(wanted, test, (record, h, loss), untested)
        return Check(
            record=record._replace(residuals=residuals, steps=steps),
            finite=all_finite((record.objective, dot(slope, record.point))),
            beta=iterate.control.beta,
            findings=Findings(loss, Checked(x, objective, F_gradient, slope, ~gaining(0))),
            failed=iterate.control.safeguard.exhausted,
        )

    def _test(self, iterate: Iterate, goal: Goal, record: Record, h: Tree, rough: Loss) -> Measured:
        model, x = self.model, record.point
        loss = exact_loss(model, h) if is_sampled(model) else rough
        multiplier = jax.grad(model.G)(after(loss.slope, h))
        (F, F_gradient), f = jax.value_and_grad(model.F)(x), model.f(x)
        gradient = ot.add(F_gradient, jax.vjp(model.h, x)[1](multiplier)[0])
        parts = F, f, record.objective - F - f
        scales = self._scales(iterate._replace(x=x), loss, F_gradient, magnitude(parts))
        return first_condition(model, x, parts, gradient, scales, goal)

    def _scales(self, iterate: Iterate, loss: Loss, F_gradient: Blocks, most: Array) -> Scales:
        """These take G's curvature as one number, so they hold only where it is even."""
        model, x, beta = self.model, iterate.x, iterate.control.beta
        of_G, curvature, steps = [], [], []
        for i, form in enumerate(self.forms):
            gram, kappa = form.gram(in_block(model.h, x, i), x[i]), iterate.kappa[i]
            columns = form.column_norms(in_block(model.h, x, i), x[i])
            of_G.append(form.spread(loss.mean_curvature * columns, x[i]))
            curvature.append(tmap(lambda d, kappa=kappa: d + kappa, of_G[i]))
            steps.append(form.spread(safe_steps(metric_of(gram, beta, kappa)) / beta, x[i]))
        force = loss.slope * jnp.sqrt(ratio(size(model.y_like), loss.mean_curvature, jnp.inf))
        force = capped_force(force + dual_norm(F_gradient, tuple(curvature)), most)
        extent = pooled_extent(x, tuple(of_G))
        return pooled_scales(x, tuple(curvature), tuple(steps), force, extent)

    def adapt(
        self, iterate: Iterate, check: Check[Findings], best: Record, steps: Array
    ) -> Iterate:
        now, first = check.findings.now, jnp.isinf(iterate.checked.objective)
        control, x, jumped, checked = select(
            first, self._first_plan(iterate, check, first), self._next_plan(iterate, check, best)
        )
        control = self._settle(control)
        kappa, directions = _curvature_of_F(self.model, iterate, now, select(jumped, x, now.x))
        split = iterate.split._replace(stale=jumped)
        near = now.tested & (check.record.residuals.worst < eps_of(x) ** 0.35)
        precise = iterate.precise | near | (control.safeguard.retreats > 0)
        return Iterate(x, split, control, kappa, directions, checked, precise)

    def _first_plan(self, iterate: Iterate, check: Check[Findings], wanted: Array) -> Plan:
        (loss, now), seeded = check.findings, ~iterate.split.stale
        far_out = wanted & ~seeded & (dot(now.slope, now.x) > now.objective)
        factor, objective, loss = self._pulled_in(now.x, now.objective, loss, far_out)
        penalty = Penalty.first(self.model, loss, self.tuning)
        control = Control.first(
            self.model, select(seeded, iterate.control.penalty, penalty), objective
        )
        return Plan(control, ot.scale(factor, now.x), ~seeded, now)

    def _next_plan(self, iterate: Iterate, check: Check[Findings], best: Record) -> Plan:
        (loss, now), before = check.findings, iterate.checked
        moved, change = ot.sub(now.x, before.x), now.objective - before.objective
        estimate = trapezoid(before.slope, now.slope, moved)
        hidden = (jnp.abs(change) <= rounding(now.objective)) & before.tested & now.tested
        change = jnp.where(hidden, estimate, change)
        excess = now.objective - best.objective - rounding(best.objective)
        progress = Progress(now.objective, change, jnp.where(check.finite, excess, jnp.inf))

        retreat = iterate.control.safeguard.must_retreat(progress)
        control, alpha = iterate.control.after(self.model, loss, progress, self.tuning)
        x = select(retreat, best.point, ot.add_scale(now.x, alpha, moved))
        checked = select(retreat, before._replace(x=x, objective=best.objective), now)
        return Plan(control, x, retreat, checked)

    def _pulled_in(
        self, x: Blocks, objective: Array, loss: Loss, wanted: Array
    ) -> tuple[Array, Array, Loss]:
        """Halve x for as long as that halves the objective: the factor, and what holds there.

        Far out, a loss is nearly piecewise linear, and no beta suits it.
        """

        def halve(carry: Any) -> Any:
            factor, value, _ = last = carry[0]
            point = ot.scale(factor / 2, x)
            G = self.model.G(h := self.model.h(point))
            there = rough_loss(self.model, after(G, h))
            nearer = self.model.F(point) + self.model.f(point) + G
            gains = (nearer > 0) & (2 * nearer < value)
            return select(gains, (factor / 2, nearer, there), last), gains

        start = (self.model.scalar(1), objective, loss), wanted
        return lax.while_loop(lambda carry: carry[1], halve, start)[0]

    def _settle(self, control: Control) -> Control:
        return control


def _curvature_of_F(
    model: Reduced, iterate: Iterate, now: Checked, x: Blocks
) -> tuple[Blocks, Blocks]:
    if model.F_is_ridge(x):
        diagonal = gradient_and_diagonal(model.F, x)[1]
        return tuple(map(largest, diagonal)), iterate.directions
    before, kappa, directions = iterate.checked, [], []
    for i in range(len(x)):
        product = hessian_product(in_block(model.F, x, i), x[i])
        local, direction = power_iteration(product, iterate.directions[i], 2)
        # The secant finds curvature that the Hessian here does not show.
        distance = norm(ot.sub(now.x[i], before.x[i]))
        difference = norm(ot.sub(now.F_gradient[i], before.F_gradient[i]))
        resolved = distance > eps_of(x) ** 0.5 * norm(now.x[i])
        secant = jnp.where(resolved, ratio(difference, distance), 0)
        secant = jnp.where(jnp.isfinite(secant), secant, jnp.inf)
        kappa.append(jnp.maximum(local, jnp.minimum(secant, 10 * (local + iterate.kappa[i]))))
        directions.append(direction)
    return tuple(kappa), tuple(directions)
