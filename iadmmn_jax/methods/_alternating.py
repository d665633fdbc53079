"""`Adaptive` where each block step is one small linear solve: ADMM with an adaptive penalty.

The multiplier is kept as z = y + omega / beta, so that a step passes over the large arrays three
times. The block steps fit h to y - omega / beta = 2 y - z.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from .._curvature import (
    BlockForm,
    gradient_and_diagonal,
    hessian_product,
    power_iteration,
    unit_probe,
)
from .._linalg import inverse
from .._model import Reduced, in_block
from .._stationarity import Scales
from .._trees import (
    Blocks,
    Tree,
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
from . import _penalty
from ._base import Assessment, Record
from ._feasible import FeasibleIteration, rounding
from ._inner import proximal_descent

RELAXATION = 1.8


class Checked(NamedTuple):
    """The iterate at the last check, before it was extrapolated."""

    x: Blocks
    objective: Array
    slope: Blocks
    F_gradient: Blocks


class Iterate(NamedTuple):
    x: Blocks
    y: Tree
    z: Tree
    control: _penalty.Control
    kappa: Blocks  # the curvature of F in each block
    directions: Blocks  # warm starts of the power iterations for kappa
    checked: Checked
    seeded: Array  # y and z come from the user
    precise: Array  # the residual is small enough for rounding to matter


class Alternating(FeasibleIteration):
    period = 8  # even, as over-relaxed iterates alternate in sign
    patience = 60
    recovers = True

    def __init__(self, model: Reduced, forms: list[BlockForm]) -> None:
        super().__init__(model)
        self.forms = forms

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        model, x = self.model, self.first_point(x, y)
        control, seeded = _penalty.Control.initial(model), y is not None or multiplier is not None
        z = fill(model.y_like, 0)
        if seeded:
            y = model.h(x) if y is None else y
            gradient, diagonal = gradient_and_diagonal(model.G, y)
            if multiplier is not None:
                gradient = ot.scale(-1, model.original.coupling.transpose(multiplier))
            control = control.begin(model, self._loss(y, gradient, diagonal))
            z = ot.add_scale(y, 1 / control.beta, gradient)
        return Iterate(
            x=x,
            y=y if seeded else z,
            z=z,
            control=control,
            kappa=tuple(model.scalar(0) for _ in x),
            directions=tuple(map(unit_probe, x)),
            checked=Checked(x, model.scalar(jnp.inf), fill(x, 0), fill(x, 0)),
            seeded=jnp.bool_(seeded),
            precise=jnp.bool_(False),
        )

    def advance(self, iterate: Iterate, steps: Array) -> Iterate:
        model, control, x = self.model, iterate.control, iterate.x
        target = tmap(lambda y, z: 2 * y - z, iterate.y, iterate.z)
        for i in range(len(x)):
            x = with_block(x, i, self._block_step(iterate, x, i, target))

        # The first steps are long, and over-relaxing them fully overshoots.
        relaxation = jnp.minimum(1.3 + 0.02 * model.scalar(steps), RELAXATION)
        relaxation = jnp.where(control.covered, 1, relaxation)
        z = tmap(lambda z, h, y: z + relaxation * (h - y), iterate.z, model.h(x), iterate.y)

        def newton(y: Array, z: Array, gradient: Array, diagonal: Array) -> Array:
            # With L_G for the curvature and no clip, this is the paper's eq:y_update.
            curvature = jnp.where(control.covered, control.L_G, jnp.maximum(diagonal, 0))
            move = (control.beta * (z - y) - gradient) / (control.beta + curvature)
            return y + jnp.clip(move, -control.reach, control.reach)

        y = tmap(newton, iterate.y, z, *gradient_and_diagonal(model.G, iterate.y))
        return iterate._replace(x=x, y=y, z=z)

    def _metric(self, gram: Array, beta: Array, kappa: Array) -> Array:
        # The ridge keeps the matrix definite for rank-deficient factors, and moves no fixed point.
        diagonal = jnp.diagonal(gram)
        ridge = 10 * eps_of(gram) * len(gram) ** 0.5 * diagonal
        shift = ridge + kappa / beta
        return gram + jnp.diag(jnp.where(shift > 0, shift, 1))

    def _block_step(self, iterate: Iterate, x: Blocks, i: int, target: Tree) -> Tree:
        """eq:xi_update_2: the penalty is kept exact, and F is linearised with constant kappa."""
        model, form, h = self.model, self.forms[i], in_block(self.model.h, x, i)
        beta, kappa, precise = iterate.control.beta, iterate.kappa[i], iterate.precise
        gram = form.gram(h, x[i])
        metric = self._metric(gram, beta, kappa)
        F_gradient = jax.grad(in_block(model.F, x, i))(x[i])
        if model.terms[i] is None and form.linear:
            # Solving for the block itself saves a product. Solving for its move keeps the
            # inverse's rounding out of the limit, so that takes over near the end.
            shift = form.spread(jnp.diagonal(metric - gram), x[i])
            right = ot.add_scale(jax.vjp(h, x[i])[1](target)[0], -1 / beta, F_gradient)
            base = select(precise, x[i], fill(x[i], 0))
            right = select(precise, right, ot.add(right, ot.mul(shift, x[i])))
            right = when(precise, lambda r: ot.sub(r, form.multiply(gram, x[i])), right)
            return ot.add(base, form.multiply(inverse(metric), right))
        gradient = ot.add_scale(form.penalty_gradient(h, x[i], target, gram), 1 / beta, F_gradient)
        if model.terms[i] is None:
            return ot.sub(x[i], form.multiply(inverse(metric), gradient))
        return proximal_descent(
            lambda move: form.multiply(metric, move),
            gradient,
            x[i],
            lambda point, steps: model.prox(i, point, ot.scale(1 / beta, steps)),
            model.steps_for(i, form.spread(_safe_steps(metric), x[i])),
            stiffness=1.0,
            limit=15,
            reduction=0.1,
        )[0]

    def _loss(self, y: Tree, gradient: Tree, diagonal: Tree) -> _penalty.Loss:
        known = self.model.bound.L_G
        return _penalty.Loss(
            y_size=norm(y) / size(y) ** 0.5,
            slope=norm(gradient) / size(y) ** 0.5,
            mean_curvature=total(tmap(jnp.abs, diagonal)) / size(y),
            peak_curvature=largest(diagonal) if known is None else known,
        )

    def assess(self, iterate: Iterate, reference: Array) -> Assessment:
        model, x, beta = self.model, iterate.x, iterate.control.beta
        h, pull_back = jax.vjp(model.h, x)
        G = model.G(h)
        multiplier, diagonal = gradient_and_diagonal(model.G, _after(G, h))
        multiplier = _after(total(tmap(jnp.abs, diagonal)), multiplier)
        loss = self._loss(h, multiplier, diagonal)
        F, F_gradient = jax.value_and_grad(model.F)(x)
        gradient = ot.add(F_gradient, pull_back(multiplier)[0])

        columns, metric, steps = [], [], []
        for i, form in enumerate(self.forms):
            gram, kappa = form.gram(in_block(model.h, x, i), x[i]), iterate.kappa[i]
            column = form.mean_column(in_block(model.h, x, i), x[i])
            columns.append(tmap(lambda _, v=column: v, x[i]))
            metric.append(tmap(lambda v, k=kappa: loss.mean_curvature * v + k, columns[i]))
            steps.append(form.spread(_safe_steps(self._metric(gram, beta, kappa)) / beta, x[i]))
        scales = Scales(tuple(columns), tuple(metric), tuple(steps))

        objective = F + model.f(x) + G
        multiplier_norm = loss.slope * size(h) ** 0.5
        seen, slope = self.measure(x, objective, gradient, multiplier_norm, scales, reference, beta)
        return seen._replace(
            failed=iterate.control.hopeless,
            details=(loss, Checked(x, objective, slope, F_gradient)),
        )

    def prefers(self, new: Record, old: Record, tol: Array) -> Any:
        # A converged point may be a little worse than the best: by rounding in a sum that cancels.
        slack = jnp.where(new.residuals.worst < tol, tol * jnp.abs(old.objective), 0)
        return new.objective <= old.objective + rounding(old.objective) + slack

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

        control, retreat, alpha = iterate.control.update(model, loss, change, excess, now.objective)
        first = steps == 0
        begun = select(iterate.seeded, iterate.control, iterate.control.begin(model, loss))
        control = select(first, begun._replace(first_objective=now.objective), control)
        retreat = jnp.where(first, ~iterate.seeded, retreat)

        x = select(retreat, best.point, ot.add_scale(now.x, alpha, moved))
        kappa, directions = self._curvature_of_F(iterate, now, select(retreat, x, now.x))
        shrink = iterate.control.beta / control.beta
        z = tmap(lambda y, z: y + shrink * (z - y), iterate.y, iterate.z)

        def refit(_: Any) -> tuple[Tree, Tree]:
            h = model.h(x)
            return h, ot.add_scale(h, 1 / control.beta, jax.grad(model.G)(h))

        y, z = when(retreat, refit, (iterate.y, z))
        checked = select(retreat & ~first, before._replace(x=x, objective=best.objective), now)
        precise = (control.retreats > 0) | (best.residuals.worst < eps_of(x) ** 0.35)
        return Iterate(x, y, z, control, kappa, directions, checked, iterate.seeded, precise)

    def _curvature_of_F(self, iterate: Iterate, now: Checked, x: Blocks) -> tuple[Blocks, Blocks]:
        if self.model.bound.F is None:
            return iterate.kappa, iterate.directions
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


def _after(value: Array, tree: Tree) -> Tree:
    """`tree`, computed only once `value` is, so that their large temporaries can share memory."""
    return tmap(lambda leaf: jnp.where(jnp.isnan(value), value, leaf), tree)


def _safe_steps(metric: Array) -> Array:
    """The inverse of a diagonal matrix that bounds `metric` (Gershgorin, after scaling)."""
    root = jnp.sqrt(jnp.diagonal(metric))
    return 1 / (root * (jnp.abs(metric) @ (1 / root)))
