"""`Adaptive` on a large multilinear h whose factors have no rows, or on the tiled objective.

There a product with the Gauss-Newton matrix costs two gradients, and its model holds over a short
range only. So the metric is its diagonal, corrected by the last few secants as in L-BFGS; optax's
takes no such diagonal. Each check measures one trial point, and each step leads to the next.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._local._evaluation import Evaluation
from iadmmn_jax._local._scales import dual_norm, pooled_scales
from iadmmn_jax._model._curvature import hessian_product
from iadmmn_jax._model._diagonals import mean_diagonal, squared_columns
from iadmmn_jax._stopping._goal import Goal
from iadmmn_jax._stopping._gradient import first_condition
from iadmmn_jax._util._rounding import rounding, trapezoid
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    all_finite,
    dot,
    fill,
    norm,
    only_if,
    ratio,
    select,
    size,
    tmap,
    total,
    when,
)
from iadmmn_jax.methods._base import Check, Record, Stepwise
from iadmmn_jax.methods._feasible import NonmonotoneIteration

_PAIRS = 6
_REFRESH = 4  # accepted steps between estimates of the diagonal
_MOST_REFUSALS = 30
_ARMIJO = 1e-4  # the share of the first-order decrease that a step must gain; the usual value
_LEAST_WEIGHT = 0.05  # of G's mean curvature; it keeps a column visible where G is flat


class Point(NamedTuple):
    x: Blocks
    objective: Array
    gradient: Blocks
    columns: Blocks  # squared column norms of J, weighted by G's curvature over its mean


class Diagonal(NamedTuple):
    """The usual metric. A hinted one has the same members, and may damp a long move."""

    diagonal: Blocks

    def solve(self, gradient: Blocks) -> Blocks:
        return tmap(lambda g, d: g * ratio(1, d, 1), gradient, self.diagonal)

    def damped(self, move: Blocks) -> Blocks:
        return move


class Look(NamedTuple):
    """What a check finds at a trial point."""

    parts: tuple[Array, Array]  # F and G
    gradient: Blocks
    columns: Blocks
    metric: Diagonal
    force: Array  # the norm of the terms that cancel in the gradient
    work: Array  # |omega| |h|, whose rounding is in the objective
    beta: Array


class Pairs(NamedTuple):
    """The last moves, and the differences of the gradient over them, in a ring."""

    moves: Blocks
    differences: Blocks
    weights: Array  # 1 / <move, difference>, and 0 for an empty place
    newest: Array
    length: Array  # the factor on the inverse metric

    def add(self, move: Blocks, difference: Blocks, metric: Diagonal) -> "Pairs":
        """Negative curvature empties the ring, and lengthens the next step."""
        curvature, at = dot(move, difference), (self.newest + 1) % _PAIRS
        weight, length = 1 / curvature, curvature / dot(difference, metric.solve(difference))
        usable = (curvature > 0) & jnp.isfinite(weight) & jnp.isfinite(length)
        return Pairs(
            moves=tmap(lambda ring, new: ring.at[at].set(new), self.moves, move),
            differences=tmap(lambda ring, new: ring.at[at].set(new), self.differences, difference),
            weights=jnp.where(usable, self.weights.at[at].set(weight), 0),
            newest=at,
            length=jnp.where(usable, length, jnp.minimum(3 * self.length, 1e6)),
        )

    def solve(self, gradient: Blocks, metric: Diagonal) -> Blocks:
        """The two-loop recursion."""

        def pair(age: Array) -> Any:
            at = (self.newest - age) % _PAIRS
            return tmap(lambda ring: ring[at], (self.moves, self.differences, self.weights))

        def down(rest: Blocks, age: Array) -> tuple[Blocks, Array]:
            move, difference, weight = pair(age)
            share = weight * dot(move, rest)
            return ot.add_scale(rest, -share, difference), share

        def up(result: Blocks, item: tuple[Array, Array]) -> tuple[Blocks, None]:
            move, difference, weight = pair(item[0])
            return ot.add_scale(result, item[1] - weight * dot(difference, result), move), None

        ages = jnp.arange(_PAIRS, dtype=jnp.int32)
        rest, shares = lax.scan(down, gradient, ages)
        scaled = ot.scale(self.length, metric.solve(rest))
        return lax.scan(up, scaled, (ages, shares), reverse=True)[0]


class Iterate(NamedTuple):
    x: Blocks  # the trial point
    base: Point  # the last one accepted
    pairs: Pairs
    accepted: Array
    refusals: Array  # in a row


class Findings(NamedTuple):
    point: Point
    metric: Diagonal
    noise_floor: Array  # the objective's rounding error


class Secant(NonmonotoneIteration[Iterate, Findings], Stepwise[Iterate, Findings]):
    form = "secant"
    patience = 200
    needs_confirming = True

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        scalar, zero = self.model.scalar, jnp.int32(0)
        ring = tmap(lambda leaf: jnp.zeros((_PAIRS, *leaf.shape), leaf.dtype), x)
        pairs = Pairs(ring, ring, jnp.zeros(_PAIRS, self.model.dtype), zero, scalar(1))
        return Iterate(x, Point(x, scalar(jnp.inf), fill(x, 0), fill(x, 0)), pairs, zero, zero)

    def moved_to(self, iterate: Iterate, x: Blocks) -> Iterate:
        return self.start(x, None, None)

    def _look(self, iterate: Iterate) -> Look:
        model, x = self.model, iterate.x
        here = Evaluation.at(model, x)
        weights = here.G_diagonal
        mean_weight = total(weights) / size(weights)

        def estimate(weights: Tree) -> Blocks:
            shares = tmap(lambda w: ratio(w, mean_weight, 1) + _LEAST_WEIGHT, weights)
            return tmap(
                _separable, squared_columns(here.pull_back, here.h, shares, iterate.accepted)
            )

        columns = only_if(iterate.accepted % _REFRESH == 0, estimate, weights, iterate.base.columns)
        F_curvature = mean_diagonal(hessian_product(model.F, x), x)
        metric = tmap(lambda c, k: mean_weight * c + k, columns, F_curvature)
        force, work = here.force(weights, metric), norm(here.multiplier) * norm(here.h)
        parts = here.F, here.G
        return Look(parts, here.gradient, columns, Diagonal(metric), force, work, mean_weight)

    def check(self, iterate: Iterate, goal: Goal) -> Check[Findings]:
        x, look = iterate.x, self._look(iterate)
        (F, G), gradient, diagonal = look.parts, look.gradient, look.metric.diagonal
        steps = tmap(lambda d: ratio(1, d, 1), diagonal)
        scales = pooled_scales(x, diagonal, steps, look.force)
        noise_floor = rounding(jnp.abs(F) + jnp.abs(G) + look.work)
        measured = first_condition(self.model, x, F + G, abs(F) + abs(G), gradient, scales, goal)
        return Check(
            record=Record(x, F + G, measured.residuals, measured.steps),
            finite=all_finite((F + G, x, gradient)),
            beta=look.beta,
            failed=iterate.refusals >= _MOST_REFUSALS,
            findings=Findings(Point(x, F + G, gradient, look.columns), look.metric, noise_floor),
        )

    def step(self, iterate: Iterate, check: Check[Findings]) -> Iterate:
        (now, metric, noise_floor), base = check.findings, iterate.base
        move, difference = ot.sub(now.x, base.x), ot.sub(now.gradient, base.gradient)
        slope, change = dot(base.gradient, move), now.objective - base.objective
        estimate = trapezoid(base.gradient, now.gradient, move)
        change = jnp.where(jnp.abs(change) <= noise_floor, estimate, change)
        accepted = check.finite & (change < _ARMIJO * slope)

        learned = accepted & (iterate.accepted > 0)
        pairs = when(learned, lambda pairs: pairs.add(move, difference, metric), iterate.pairs)
        nearer = jnp.clip(ratio(-slope / 2, change - slope), 0.1, 0.5)
        plain = pairs.solve(now.gradient, metric)
        damped = metric.damped(plain)
        x = select(
            accepted,
            ot.sub(now.x, select(dot(now.gradient, damped) > 0, damped, plain)),
            ot.add_scale(base.x, jnp.where(jnp.isnan(nearer), 0.1, nearer), move),
        )
        refusals = jnp.where(accepted, 0, iterate.refusals + 1)
        return Iterate(x, select(accepted, now, base), pairs, iterate.accepted + accepted, refusals)


class HintedSecant(Secant):
    """The same steps, where the problem gives G's gradient and a metric in one pass."""

    needs_confirming = False  # the problem is too large for that

    def may_be_saddle(self, iterate: Iterate) -> bool:
        return False

    def _look(self, iterate: Iterate) -> Look:
        traced, x = self.model.traced, iterate.x
        assert traced.G_with_metric is not None
        G, G_gradient, metric = traced.G_with_metric(x, traced.args)
        F, F_gradient = jax.value_and_grad(self.model.F)(x)
        # Near a minimum G's gradient is F's, but each of its terms is about the root of its loss.
        force = jnp.sqrt(jnp.abs(G)) + dual_norm(F_gradient, metric.diagonal)
        gradient, zero = ot.add(F_gradient, G_gradient), self.model.scalar(0)
        return Look((F, G), gradient, iterate.base.columns, metric, force, jnp.abs(G), zero)


def _separable(samples: Array) -> Array:
    """Smooth one noisy sample an entry into a product of one factor an axis."""
    mean = jnp.mean(samples)
    result = jnp.broadcast_to(mean, samples.shape)
    for axis in range(samples.ndim):
        others = tuple(a for a in range(samples.ndim) if a != axis)
        sums = ratio(jnp.sum(samples, others, keepdims=True), mean)
        result *= (sums + 2) / (samples.size // samples.shape[axis] + 2)
    return result
