"""Minimise a quadratic model plus the terms f_i by semismooth Newton steps.

Proximal steps come near the active set, but crawl on an ill-conditioned model. Each round here
solves the model on a set, and takes the next set from that solution. For bounds it is the
primal-dual active set method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._curvature import fixed_point_system
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._trees import (
    Blocks,
    LinearMap,
    dot,
    eps_of,
    fill,
    norm,
    ratio,
    select,
    tmap,
    total,
)

# (system, right, P, steps) -> u, for a `fixed_point_system`
FreeSolver = Callable[[LinearMap, Blocks, LinearMap, Blocks], Blocks]

_VISIBLE = 16  # roundings of x
_SHORTEST = 1e-3  # of the Newton step, in the search along it


class _Round(NamedTuple):
    move: Blocks  # the last Newton solution; kept apart from x, which would round it
    point: Blocks  # the best so far
    change: Array  # of the model, at that point
    promised: Array  # the model's decrease at the last Newton solution, feasible or not
    most_promised: Array
    number: Array
    settled: Array


class ActiveSet:
    """For the model with this Hessian `product` and this `gradient` at x."""

    def __init__(
        self, model: Reduced, product: LinearMap, gradient: Blocks, x: Blocks, steps: Blocks
    ) -> None:
        self.model, self.product, self.gradient = model, product, gradient
        self.x, self.steps = x, steps
        self.entrywise = all(t is None or (t.convex and t.separable) for t in model.terms)

    def _steps_at(self, move: Blocks) -> Blocks:
        """Long enough that rounding x does not hide the sign of a small multiplier."""
        if not self.entrywise:
            return self.steps
        eps = eps_of(move)

        def entry(step: Array, x: Array, move: Array, gradient: Array, image: Array) -> Array:
            visible = ratio(_VISIBLE * eps * jnp.abs(x + move), jnp.abs(gradient + image))
            return jnp.clip(visible, step, step / eps)

        return tmap(entry, self.steps, self.x, move, self.gradient, self.product(move))

    def minimise(self, solve: FreeSolver, rounds: Any) -> tuple[Blocks, Array]:
        """The best point, which may be x; and how much less it gains than was promised."""
        zero, move = self.model.scalar(0), fill(self.x, 0)
        try:
            jax.eval_shape(lambda: self._free(move, self.steps))
        except (ValueError, NotImplementedError, TypeError):  # a user's map with no derivative
            return self.x, zero

        def next_round(last: _Round) -> _Round:
            steps = self._steps_at(last.move)
            move = self._newton(last.move, steps, solve)
            point, change, promised = self._search(move)
            differs = tmap(
                jnp.not_equal, self._free(last.move, steps), self._free(move, self._steps_at(move))
            )
            point, change = select(change < last.change, (point, change), last[1:3])
            return _Round(
                move,
                point,
                change,
                promised,
                jnp.maximum(promised, last.most_promised),
                last.number + 1,
                total(differs) == 0,
            )

        start = _Round(move, self.x, zero + jnp.inf, zero, zero, jnp.int32(0), jnp.bool_(False))
        end = lax.while_loop(lambda last: ~last.settled & (last.number < rounds), next_round, start)
        promised = jnp.where(end.settled, end.promised, end.most_promised)
        return end.point, jnp.maximum(promised + jnp.minimum(end.change, 0), 0)

    def _forward(self, move: Blocks, steps: Blocks) -> tuple[Blocks, Blocks]:
        """The gradient step from x + move, and where it leads."""
        step = tmap(lambda t, g, image: -t * (g + image), steps, self.gradient, self.product(move))
        return step, ot.add(self.x, ot.add(move, step))

    def _free(self, move: Blocks, steps: Blocks) -> Blocks:
        forward = self._forward(move, steps)[1]
        return jax.jvp(lambda v: self.model.prox_all(v, steps), (forward,), (fill(move, 1),))[1]

    def _newton(self, move: Blocks, steps: Blocks, solve: FreeSolver) -> Blocks:
        step, forward = self._forward(move, steps)
        mapped, P = jax.linearize(lambda v: self.model.prox_all(v, steps), forward)

        def shift_of(to: Array, forward: Array, step: Array, x: Array, move: Array) -> Array:
            return jnp.where(to == forward, step, to - x - move)

        shift = tmap(shift_of, mapped, forward, step, self.x, move)
        # A gradient step on the free entries would be the solver's to undo, and count as its gain.
        base = shift
        if self.entrywise:
            base = tmap(lambda free, v: jnp.where(free == 1, 0, v), P(fill(move, 1)), shift)
        solution = solve(*fixed_point_system(P, self.product, steps, shift, base), P, steps)
        return ot.add(ot.add(move, base), ot.mul(tmap(jnp.sqrt, steps), P(solution)))

    def _search(self, move: Blocks) -> tuple[Blocks, Array, Array]:
        """Backtrack along `move`, through the proximal map. The change is infinite on failure."""
        model, x, gradient = self.model, self.x, self.gradient
        forward, image = ot.sub(x, ot.mul(self.steps, gradient)), self.product(move)
        pushed = ot.sub(move, ot.mul(self.steps, image))
        hidden = 10 * eps_of(x) * (jnp.abs(model.f(x)) + norm(ot.mul(gradient, x)))

        def attempt(carry: Any) -> Any:
            _, _, length, in_terms = carry
            point = model.prox_all(ot.add_scale(forward, length, pushed), self.steps)
            jump, of_terms = ot.sub(point, x), model.f(point) - model.f(x)
            change = dot(jump, ot.add_scale(gradient, 0.5, self.product(jump))) + of_terms
            # A move that the map leaves alone keeps the active set, and gains despite rounding.
            intact = norm(ot.sub(jump, move)) <= 1e-3 * norm(move)
            change = jnp.where(change < jnp.where(intact, hidden, 0), change, jnp.inf)
            return point, change, length / 4, jnp.where(length == 1, of_terms, in_terms)

        start = x, model.scalar(jnp.inf), model.scalar(1), model.scalar(0)
        point, change, _, in_terms = lax.while_loop(
            lambda carry: jnp.isinf(carry[1]) & (carry[2] > _SHORTEST), attempt, start
        )
        return point, change, -dot(move, ot.add_scale(gradient, 0.5, image)) - in_terms
