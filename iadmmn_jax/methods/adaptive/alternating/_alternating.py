"""`Adaptive` where each block step is one small linear solve: ADMM with an adaptive penalty."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._curvature import (
    BlockForm,
    gradient_and_diagonal,
    hessian_product,
    power_iteration,
    unit_probe,
)
from iadmmn_jax._model._model import Reduced, in_block
from iadmmn_jax._model._stationarity import (
    FORCE_CAP,
    Goal,
    Scales,
    dual_norm,
    pooled_extent,
    pooled_scales,
)
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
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
from iadmmn_jax.methods._base import Assessment, Record
from iadmmn_jax.methods.adaptive._feasible import FeasibleIteration, magnitude, rounding

from . import _penalty, _y_step
from ._block_step import Fit, block_step, metric_of, safe_steps


class Checked(NamedTuple):
    """The iterate at the last check, before it was extrapolated."""

    x: Blocks
    objective: Array
    slope: Blocks
    F_gradient: Blocks


class Iterate(NamedTuple):
    x: Blocks
    y: Tree
    target: Tree
    control: _penalty.Control
    kappa: Blocks  # the curvature of F in each block
    directions: Blocks  # warm starts of the power iterations for kappa
    checked: Checked
    seeded: Array  # y and the target come from the user
    precise: Array  # the residual is small enough for rounding to matter


class Alternating(FeasibleIteration):
    period = 8  # steps between checks; even, as over-relaxed iterates alternate in sign
    patience = 60
    recovers = True

    def __init__(self, model: Reduced, forms: list[BlockForm]) -> None:
        super().__init__(model)
        self.forms, self.needs_confirming = forms, not model.bound.even_curvature

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        model, x = self.model, self.first_point(x, y)
        control, seeded = _penalty.Control.initial(model), y is not None or multiplier is not None
        target = fill(model.y_like, 0)
        if seeded:
            y = model.h(x) if y is None else y
            gradient, diagonal = gradient_and_diagonal(model.G, y)
            if multiplier is not None:
                gradient = ot.scale(-1, model.original.coupling.transpose(multiplier))
            control = control.begin(model, self._loss(y, gradient, diagonal))
            target = ot.add_scale(y, -1 / control.beta, gradient)
        return Iterate(
            x=x,
            y=y if seeded else target,
            target=target,
            control=control,
            kappa=tuple(model.scalar(0) for _ in x),
            directions=() if model.F_is_ridge(x) else tuple(map(unit_probe, x)),
            checked=Checked(x, model.scalar(jnp.inf), fill(x, 0), fill(x, 0)),
            seeded=jnp.bool_(seeded),
            precise=jnp.bool_(False),
        )

    def _sweep(self, iterate: Iterate, target: Tree, stretch: Array) -> Blocks:
        x, fit = iterate.x, Fit(target, iterate.control.beta, stretch, iterate.precise)
        for i, form in enumerate(self.forms):
            x = with_block(x, i, block_step(self.model, form, x, i, iterate.kappa[i], fit))
        return x

    def advance(self, iterate: Iterate, steps: Array) -> Iterate:
        model, control = self.model, iterate.control
        x = self._sweep(iterate, iterate.target, control.stretch(steps))
        split = _y_step.Split(iterate.y, iterate.target)
        y, target = _y_step.step(model, split, model.h(x), control, steps)
        return iterate._replace(x=x, y=y, target=target)

    def _loss(self, y: Tree, gradient: Tree, diagonal: Tree) -> _penalty.Loss:
        known = self.model.bound.L_G
        return _penalty.Loss(
            y_size=norm(y) / size(y) ** 0.5,
            slope=norm(gradient) / size(y) ** 0.5,
            mean_curvature=_absolute_sum(diagonal) / size(y),
            peak_curvature=largest(diagonal) if known is None else known,
        )

    def _G_around(self, h: Tree) -> tuple[Array, Tree, _penalty.Loss]:
        """G, its gradient and its `Loss`, one after another, so that few large arrays are alive."""
        G = self.model.G(h)
        diagonal = gradient_and_diagonal(self.model.G, _after(G, h))[1]
        gradient = jax.grad(self.model.G)(_after(_absolute_sum(diagonal), h))
        return G, gradient, self._loss(h, gradient, diagonal)

    def assess(self, iterate: Iterate, goal: Goal) -> Assessment:
        model, x, beta = self.model, iterate.x, iterate.control.beta
        h, pull_back = jax.vjp(model.h, x)
        G, multiplier, loss = self._G_around(h)
        F, F_gradient = jax.value_and_grad(model.F)(x)
        gradient = ot.add(F_gradient, pull_back(multiplier)[0])

        parts = F, model.f(x), G
        scales = self._scales(iterate, loss, F_gradient, magnitude(parts))
        record, slope = self.measure(model, x, parts, gradient, scales, goal)
        return Assessment(
            record=record,
            finite=all_finite((record.objective, x, gradient)),
            beta=beta,
            failed=iterate.control.exhausted,
            details=(loss, Checked(x, record.objective, slope, F_gradient)),
        )

    def _scales(
        self, iterate: Iterate, loss: _penalty.Loss, F_gradient: Blocks, most: Array
    ) -> Scales:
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
        force = jnp.fmin(
            force + dual_norm(F_gradient, tuple(curvature)), FORCE_CAP * jnp.sqrt(most)
        )
        extent = pooled_extent(x, tuple(of_G))
        return pooled_scales(x, tuple(curvature), tuple(steps), force, extent)

    def review(self, iterate: Iterate, seen: Assessment, best: Record, steps: Array) -> Iterate:
        model, before = self.model, iterate.checked
        loss, now = seen.details
        moved = ot.sub(now.x, before.x)
        # Where rounding hides the change in the objective, the trapezoid rule still shows it.
        change = now.objective - before.objective
        estimate = dot(ot.add(now.slope, before.slope), moved) / 2
        change = jnp.where(jnp.abs(change) <= rounding(now.objective), estimate, change)
        excess = now.objective - best.objective - rounding(best.objective)
        excess = jnp.where(seen.finite, excess, jnp.inf)

        progress = _penalty.Progress(now.objective, change, excess)
        retreat = iterate.control.must_retreat(progress)
        control, alpha = iterate.control.update(model, loss, progress, retreat)
        first = steps == 0
        far_out = first & ~iterate.seeded & (dot(now.slope, now.x) > now.objective)
        factor, objective, loss = self._pulled_in(now.x, now.objective, loss, far_out)
        begun = select(iterate.seeded, iterate.control, iterate.control.begin(model, loss))
        begun = begun._replace(first_objective=objective, milestone=objective)
        control = self._settle(select(first, begun, control))
        retreat = jnp.where(first, ~iterate.seeded, retreat)

        x = select(retreat, ot.scale(factor, best.point), ot.add_scale(now.x, alpha, moved))
        kappa, directions = self._curvature_of_F(iterate, now, select(retreat, x, now.x))
        y, target = self._carry_over(iterate, x, control.beta, retreat)
        checked = select(retreat & ~first, before._replace(x=x, objective=best.objective), now)
        precise = (control.retreats > 0) | (best.residuals.worst < eps_of(x) ** 0.35)
        return Iterate(x, y, target, control, kappa, directions, checked, iterate.seeded, precise)

    def _pulled_in(
        self, x: Blocks, objective: Array, loss: _penalty.Loss, wanted: Array
    ) -> tuple[Array, Array, _penalty.Loss]:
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

    def _settle(self, control: _penalty.Control) -> _penalty.Control:
        return control

    def _carry_over(self, iterate: Iterate, x: Blocks, beta: Array, refit: Array) -> Any:
        """y and the target for a new beta; with `refit`, those that belong to x."""

        def fitted(_: Any) -> tuple[Tree, Tree]:
            h = self.model.h(x)
            return h, ot.add_scale(h, -1 / beta, jax.grad(self.model.G)(h))

        shrink = iterate.control.beta / beta
        target = tmap(lambda y, old: y + shrink * (old - y), iterate.y, iterate.target)
        return when(refit, fitted, (iterate.y, target))

    def _curvature_of_F(self, iterate: Iterate, now: Checked, x: Blocks) -> tuple[Blocks, Blocks]:
        if self.model.F_is_ridge(x):
            diagonal = gradient_and_diagonal(self.model.F, x)[1]
            return tuple(map(largest, diagonal)), iterate.directions
        before, kappa, directions = iterate.checked, [], []
        for i in range(len(x)):
            product = hessian_product(in_block(self.model.F, x, i), x[i])
            local, direction = power_iteration(product, iterate.directions[i], 2)
            # The secant finds curvature that the Hessian here does not show.
            distance = norm(ot.sub(now.x[i], before.x[i]))
            turn = norm(ot.sub(now.F_gradient[i], before.F_gradient[i]))
            resolved = distance > eps_of(x) ** 0.5 * norm(now.x[i])
            secant = jnp.where(resolved, ratio(turn, distance), 0)
            secant = jnp.where(jnp.isfinite(secant), secant, jnp.inf)
            kappa.append(jnp.maximum(local, jnp.minimum(secant, 10 * (local + iterate.kappa[i]))))
            directions.append(direction)
        return tuple(kappa), tuple(directions)


def _absolute_sum(tree: Tree) -> Array:
    # XLA would move `abs` into the sum's own kernel, and give that its operands as whole arrays.
    return total(tmap(lambda leaf: jnp.where(leaf < 0, -leaf, leaf), tree))


def _after(value: Array, tree: Tree) -> Tree:
    """`tree`, computed only once `value` is, so that their large temporaries can share memory."""
    return tmap(lambda leaf: jnp.where(jnp.isnan(value), value, leaf), tree)
