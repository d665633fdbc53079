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
from iadmmn_jax._util._fallbacks import note_fallback
from iadmmn_jax._util._trees import Blocks, LinearMap, dot, eps_of, fill, select, tmap, total

# (system, right, P, steps) -> u, for a `fixed_point_system`
FreeSolver = Callable[[LinearMap, Blocks, LinearMap, Blocks], Blocks]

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

    def minimise(self, solve: FreeSolver, rounds: Any) -> tuple[Blocks, Array]:
        """The best point, which may be x; and how much less it gains than was promised."""
        zero, move = self.model.scalar(0), fill(self.x, 0)
        if not self._has_derivative():
            return self.x, zero

        def next_round(last: _Round) -> _Round:
            move = self._newton(last.move, solve)
            point, change, promised = self._search(move)
            differs = tmap(jnp.not_equal, self._free(last.move), self._free(move))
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
        # A solution that raises the model is rounding, and may hide as much.
        promised = jnp.where(end.settled, jnp.abs(end.promised), end.most_promised)
        return end.point, jnp.maximum(promised + jnp.minimum(end.change, 0), 0)

    def _prox(self, point: Blocks) -> Blocks:
        return self.model.prox_all(point, self.steps)

    def _has_derivative(self) -> bool:
        """A user's map may have none, as with a callback. Proximal steps then do all the work."""
        try:
            jax.eval_shape(lambda x: jax.jvp(self._prox, (x,), (x,)), self.x)
        except (ValueError, NotImplementedError, TypeError) as error:
            note_fallback(f"a proximal map has no derivative, so no active set is used: {error}")
            return False
        return True

    def _forward(self, move: Blocks) -> tuple[Blocks, Blocks]:
        """The gradient step from x + move, and where it leads."""
        step = tmap(lambda t, g, Hd: -t * (g + Hd), self.steps, self.gradient, self.product(move))
        here, there = ot.add(self.x, move), ot.add(self.x, ot.add(move, step))
        return step, tmap(_at_least_a_digit, here, there, step) if self.entrywise else there

    def _free(self, move: Blocks) -> Blocks:
        return jax.jvp(self._prox, (self._forward(move)[1],), (fill(move, 1),))[1]

    def _newton(self, move: Blocks, solve: FreeSolver) -> Blocks:
        steps, (step, forward) = self.steps, self._forward(move)
        mapped, P = jax.linearize(self._prox, forward)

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

        def attempt(carry: Any) -> Any:
            _, _, length, in_terms = carry
            point = self._prox(ot.add_scale(forward, length, pushed))
            jump, of_terms = ot.sub(point, x), model.f(point) - model.f(x)
            change = dot(jump, ot.add_scale(gradient, 0.5, self.product(jump))) + of_terms
            change = jnp.where(change < 0, change, jnp.inf)
            return point, change, length / 4, jnp.where(length == 1, of_terms, in_terms)

        start = x, model.scalar(jnp.inf), model.scalar(1), model.scalar(0)
        point, change, _, in_terms = lax.while_loop(
            lambda carry: jnp.isinf(carry[1]) & (carry[2] > _SHORTEST), attempt, start
        )
        return point, change, -dot(move, ot.add_scale(gradient, 0.5, image)) - in_terms


def _at_least_a_digit(here: Array, there: Array, step: Array) -> Array:
    """A step that is lost in rounding would not show that an entry wants to leave its bound."""
    return jnp.where(there == here, here + jnp.sign(step) * eps_of(here) * jnp.abs(here), there)
