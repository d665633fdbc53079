"""`Adaptive` on a large factorization whose rows share no Gram matrix, as with listed entries.

There a product with the Gauss-Newton matrix costs two gradients, and its model holds over a short
range only. So the metric is its diagonal, corrected by the last few secants as in L-BFGS; optax's
takes no such diagonal. Each check measures one trial point, and the review picks the next.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._curvature import mean_curvatures
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model._stationarity import Goal, dual_norm, pooled_extent, pooled_scales
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    all_finite,
    dot,
    fill,
    norm,
    ratio,
    select,
    size,
    tmap,
    total,
    when,
)
from iadmmn_jax.methods._base import Assessment, Record

from ._evaluation import Evaluation
from ._feasible import FeasibleIteration, rounding

LEAST_UNKNOWNS = 10_000  # below this, the joint form's fast last steps are worth their cost
_PAIRS = 6
_REFRESH = 4  # accepted steps between estimates of the diagonal
_MOST_REFUSALS = 30
_LEAST_WEIGHT = 0.05  # of G's mean curvature; it keeps a column visible where G is flat


class Point(NamedTuple):
    x: Blocks
    objective: Array
    gradient: Blocks
    columns: Blocks  # squared column norms of J, weighted by G's curvature over its mean


class Diagonal(NamedTuple):
    """The usual metric. A hinted one has the same two members."""

    diagonal: Blocks

    def solve(self, gradient: Blocks) -> Blocks:
        return tmap(lambda g, d: g * ratio(1, d, 1), gradient, self.diagonal)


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
    """The last moves and the changes of the gradient over them, in a ring."""

    moves: Blocks
    turns: Blocks
    weights: Array  # 1 / <move, turn>, and 0 for an empty place
    newest: Array
    length: Array  # the factor on the inverse metric

    def add(self, move: Blocks, turn: Blocks, metric: Diagonal) -> "Pairs":
        """Negative curvature empties the ring, and lengthens the next step."""
        curvature, at = dot(move, turn), (self.newest + 1) % _PAIRS
        weight, length = 1 / curvature, curvature / dot(turn, metric.solve(turn))
        usable = (curvature > 0) & jnp.isfinite(weight) & jnp.isfinite(length)
        return Pairs(
            moves=tmap(lambda ring, new: ring.at[at].set(new), self.moves, move),
            turns=tmap(lambda ring, new: ring.at[at].set(new), self.turns, turn),
            weights=jnp.where(usable, self.weights.at[at].set(weight), 0),
            newest=at,
            length=jnp.where(usable, length, jnp.minimum(3 * self.length, 1e6)),
        )

    def solve(self, gradient: Blocks, metric: Diagonal) -> Blocks:
        """The two-loop recursion."""

        def pair(age: Array) -> Any:
            at = (self.newest - age) % _PAIRS
            return tmap(lambda ring: ring[at], (self.moves, self.turns, self.weights))

        def down(rest: Blocks, age: Array) -> tuple[Blocks, Array]:
            move, turn, weight = pair(age)
            share = weight * dot(move, rest)
            return ot.add_scale(rest, -share, turn), share

        def up(result: Blocks, item: tuple[Array, Array]) -> tuple[Blocks, None]:
            move, turn, weight = pair(item[0])
            return ot.add_scale(result, item[1] - weight * dot(turn, result), move), None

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


class Secant(FeasibleIteration):
    period = 1
    patience = 200
    recovers = True

    def __init__(self, model: Reduced) -> None:
        super().__init__(model)
        self.needs_confirming = not model.bound.even_curvature

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        scalar, zero = self.model.scalar, jnp.int32(0)
        ring = tmap(lambda leaf: jnp.zeros((_PAIRS, *leaf.shape), leaf.dtype), x)
        pairs = Pairs(ring, ring, jnp.zeros(_PAIRS, self.model.dtype), zero, scalar(1))
        return Iterate(x, Point(x, scalar(jnp.inf), fill(x, 0), fill(x, 0)), pairs, zero, zero)

    def _look(self, iterate: Iterate) -> Look:
        model, x = self.model, iterate.x
        here = Evaluation(model, x)
        weights = here.G_diagonal
        mean_weight = total(weights) / size(weights)

        def estimate(_: Blocks) -> Blocks:
            shares = tmap(lambda w: ratio(w, mean_weight, 1) + _LEAST_WEIGHT, weights)
            return tmap(_separable, here.sample_diagonal(shares, iterate.accepted))

        columns = when(iterate.accepted % _REFRESH == 0, estimate, iterate.base.columns)
        F_curvature = mean_curvatures(model.F, x)
        metric = tmap(lambda c, k: mean_weight * c + k, columns, F_curvature)
        force, work = here.force(weights, metric), norm(here.multiplier) * norm(here.h)
        parts = here.F, here.G
        return Look(parts, here.gradient, columns, Diagonal(metric), force, work, mean_weight)

    def assess(self, iterate: Iterate, goal: Goal) -> Assessment:
        x, look = iterate.x, self._look(iterate)
        (F, G), gradient, diagonal = look.parts, look.gradient, look.metric.diagonal
        steps = tmap(lambda d: ratio(1, d, 1), diagonal)
        scales = pooled_scales(x, diagonal, steps, look.force, pooled_extent(x, diagonal))
        blur = rounding(jnp.abs(F) + jnp.abs(G) + look.work)
        return Assessment(
            record=self.measure(self.model, x, look.parts, gradient, scales, goal)[0],
            finite=all_finite((F + G, x, gradient)),
            beta=look.beta,
            failed=iterate.refusals >= _MOST_REFUSALS,
            details=(Point(x, F + G, gradient, look.columns), look.metric, blur),
        )

    def review(self, iterate: Iterate, seen: Assessment, best: Record, steps: Array) -> Iterate:
        (now, metric, blur), base = seen.details, iterate.base
        move, turn = ot.sub(now.x, base.x), ot.sub(now.gradient, base.gradient)
        slope, change = dot(base.gradient, move), now.objective - base.objective
        # Where rounding hides the change in the objective, the trapezoid rule still shows it.
        change = jnp.where(jnp.abs(change) <= blur, slope + dot(turn, move) / 2, change)
        accepted = seen.finite & (change < 1e-4 * slope)

        learned = accepted & (iterate.accepted > 0)
        pairs = when(learned, lambda pairs: pairs.add(move, turn, metric), iterate.pairs)
        nearer = jnp.clip(ratio(-slope / 2, change - slope), 0.1, 0.5)
        x = select(
            accepted,
            ot.sub(now.x, pairs.solve(now.gradient, metric)),
            ot.add_scale(base.x, jnp.where(jnp.isnan(nearer), 0.1, nearer), move),
        )
        refusals = jnp.where(accepted, 0, iterate.refusals + 1)
        return Iterate(x, select(accepted, now, base), pairs, iterate.accepted + accepted, refusals)


class HintedSecant(Secant):
    """The same steps, where the problem gives G's gradient and a metric in one pass."""

    def _look(self, iterate: Iterate) -> Look:
        bound, x = self.model.bound, iterate.x
        assert bound.G_with_metric is not None
        G, G_gradient, metric = bound.G_with_metric(x, bound.args)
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
