"""`Adaptive` where each block step is one small linear solve: ADMM with an adaptive penalty."""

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
from iadmmn_jax._stopping._goal import Goal
from iadmmn_jax._stopping._gradient import first_condition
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
    ratio,
    select,
    size,
    tmap,
    total,
    when,
    with_block,
)
from iadmmn_jax.methods._base import Check, Periodic, Record
from iadmmn_jax.methods.adaptive._feasible import NonmonotoneIteration

from . import _y_step
from ._block_step import Fit, block_step, metric_of, safe_steps
from ._control import Control
from ._penalty import Loss, Penalty
from ._safeguard import Progress


class Checked(NamedTuple):
    """The iterate at the last check, before it was extrapolated."""

    x: Blocks
    objective: Array  # infinite before the first check
    slope: Blocks
    F_gradient: Blocks


class Iterate(NamedTuple):
    x: Blocks
    y: Tree
    target: Tree
    control: Control
    kappa: Blocks  # the curvature of F in each block
    directions: Blocks  # warm starts of the power iterations for kappa
    checked: Checked
    seeded: Array  # y and the target come from the user
    precise: Array  # the residual is small enough for rounding to matter


class Findings(NamedTuple):
    loss: Loss
    now: Checked


class Plan(NamedTuple):
    """How the steps up to the next check begin."""

    control: Control
    x: Blocks
    refit: Array  # whether x has jumped, so that y and the target must follow
    checked: Checked


class Alternating(NonmonotoneIteration[Iterate, Findings], Periodic[Iterate, Findings]):
    form = "alternating"
    period = 8  # steps between checks; even, as over-relaxed iterates alternate in sign
    patience = 60

    def __init__(self, model: Reduced, forms: list[BlockForm]) -> None:
        super().__init__(model)
        self.forms = forms

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        """Without a y or a multiplier, beta and the target wait for what the first check finds."""
        model, x = self.model, self.first_point(x, y)
        penalty, seeded = Penalty(*[model.scalar(1)] * 4), y is not None or multiplier is not None
        target = fill(model.y_like, 0)
        if seeded:
            y = model.h(x) if y is None else y
            gradient, diagonal = gradient_and_diagonal(model.G, y)
            if multiplier is not None:
                gradient = ot.scale(-1, model.original.coupling.transpose(multiplier))
            penalty = Penalty.first(model, self._loss(y, gradient, diagonal))
            target = ot.add_scale(y, -1 / penalty.beta, gradient)
        return Iterate(
            x=x,
            y=y if seeded else target,
            target=target,
            control=Control.first(model, penalty, model.scalar(1)),
            kappa=tuple(model.scalar(0) for _ in x),
            directions=() if model.F_is_ridge(x) else tuple(map(unit_probe, x)),
            checked=Checked(x, model.scalar(jnp.inf), fill(x, 0), fill(x, 0)),
            seeded=jnp.bool_(seeded),
            precise=jnp.bool_(False),
        )

    def moved_to(self, iterate: Iterate, x: Blocks) -> Iterate:
        """The next check counts as the first."""
        unchecked = iterate.checked._replace(x=x, objective=self.model.scalar(jnp.inf))
        return iterate._replace(x=x, checked=unchecked, seeded=jnp.bool_(False))

    def _sweep(self, iterate: Iterate, target: Tree, stretch: Array) -> Blocks:
        x, fit = iterate.x, Fit(target, iterate.control.beta, stretch, iterate.precise)
        for i, form in enumerate(self.forms):
            x = with_block(x, i, block_step(self.model, form, x, i, iterate.kappa[i], fit))
        return x

    def step(self, iterate: Iterate, steps: Array) -> Iterate:
        model, control = self.model, iterate.control
        x = self._sweep(iterate, iterate.target, control.stretch(steps))
        split = _y_step.Split(iterate.y, iterate.target)
        y, target = _y_step.step(model, split, model.h(x), control, steps)
        return iterate._replace(x=x, y=y, target=target)

    def _loss(self, y: Tree, gradient: Tree, diagonal: Tree) -> Loss:
        known = self.model.bound.L_G
        return Loss(
            y_size=norm(y) / size(y) ** 0.5,
            slope=norm(gradient) / size(y) ** 0.5,
            mean_curvature=_absolute_sum(diagonal) / size(y),
            peak_curvature=largest(diagonal) if known is None else known,
        )

    def _G_around(self, h: Tree) -> tuple[Array, Tree, Loss]:
        """G, its gradient and its `Loss`, one after another, so that few large arrays are alive."""
        G = self.model.G(h)
        diagonal = gradient_and_diagonal(self.model.G, after(G, h))[1]
        gradient = jax.grad(self.model.G)(after(_absolute_sum(diagonal), h))
        return G, gradient, self._loss(h, gradient, diagonal)

    def check(self, iterate: Iterate, goal: Goal) -> Check[Findings]:
        model, x, beta = self.model, iterate.x, iterate.control.beta
        h, pull_back = jax.vjp(model.h, x)
        G, multiplier, loss = self._G_around(h)
        F, F_gradient = jax.value_and_grad(model.F)(x)
        gradient = ot.add(F_gradient, pull_back(multiplier)[0])

        parts = F, model.f(x), G
        scales = self._scales(iterate, loss, F_gradient, magnitude(parts))
        objective, residuals, slope, steps = first_condition(
            model, x, parts, gradient, scales, goal
        )
        return Check(
            record=Record(x, objective, residuals, steps),
            finite=all_finite((objective, x, gradient)),
            beta=beta,
            findings=Findings(loss, Checked(x, objective, slope, F_gradient)),
            failed=iterate.control.safeguard.exhausted,
        )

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
        control, x, refit, checked = select(
            first, self._first_plan(iterate, check, first), self._next_plan(iterate, check, best)
        )
        control = self._settle(control)
        kappa, directions = _curvature_of_F(self.model, iterate, now, select(refit, x, now.x))
        y, target = self._carry_over(iterate, x, control.beta, refit)
        precise = (control.safeguard.retreats > 0) | (best.residuals.worst < eps_of(x) ** 0.35)
        return Iterate(x, y, target, control, kappa, directions, checked, iterate.seeded, precise)

    def _first_plan(self, iterate: Iterate, check: Check[Findings], wanted: Array) -> Plan:
        (loss, now), seeded = check.findings, iterate.seeded
        far_out = wanted & ~seeded & (dot(now.slope, now.x) > now.objective)
        factor, objective, loss = self._pulled_in(now.x, now.objective, loss, far_out)
        penalty = select(seeded, iterate.control.penalty, Penalty.first(self.model, loss))
        control = Control.first(self.model, penalty, objective)
        return Plan(control, ot.scale(factor, now.x), ~seeded, now)

    def _next_plan(self, iterate: Iterate, check: Check[Findings], best: Record) -> Plan:
        (loss, now), before = check.findings, iterate.checked
        moved, change = ot.sub(now.x, before.x), now.objective - before.objective
        estimate = trapezoid(before.slope, now.slope, moved)
        change = jnp.where(jnp.abs(change) <= rounding(now.objective), estimate, change)
        excess = now.objective - best.objective - rounding(best.objective)
        progress = Progress(now.objective, change, jnp.where(check.finite, excess, jnp.inf))

        retreat = iterate.control.safeguard.must_retreat(progress)
        control, alpha = iterate.control.after(self.model, loss, progress)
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
            G, _, there = self._G_around(self.model.h(point))
            nearer = self.model.F(point) + self.model.f(point) + G
            gains = (nearer > 0) & (2 * nearer < value)
            return select(gains, (factor / 2, nearer, there), last), gains

        start = (self.model.scalar(1), objective, loss), wanted
        return lax.while_loop(lambda carry: carry[1], halve, start)[0]

    def _settle(self, control: Control) -> Control:
        return control

    def _carry_over(self, iterate: Iterate, x: Blocks, beta: Array, refit: Array) -> Any:
        """y and the target for a new beta; with `refit`, those that belong to x."""

        def fitted(_: Any) -> tuple[Tree, Tree]:
            h = self.model.h(x)
            return h, ot.add_scale(h, -1 / beta, jax.grad(self.model.G)(h))

        shrink = iterate.control.beta / beta
        target = tmap(lambda y, old: y + shrink * (old - y), iterate.y, iterate.target)
        return when(refit, fitted, (iterate.y, target))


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


def _absolute_sum(tree: Tree) -> Array:
    # XLA would move `abs` into the sum's own kernel, and give that its operands as whole arrays.
    return total(tmap(lambda leaf: jnp.where(leaf < 0, -leaf, leaf), tree))
