"""The part of a block's problem that its rule linearises: its Lipschitz constant, and its check."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._curvature import power_iteration, spectral_norm
from iadmmn_jax._util._trees import LinearMap, Tree, dot, eps_of, largest, norm, ratio, size, when

from ._block_rules import Rule

_SMALL = 12  # an exact spectral norm of this order costs no more than a power iteration
_FIRST_SWEEPS = 20  # of the power iteration, before it has a warm start
_GRAM_SWEEPS = 3  # at each later step; a product with the whole Hessian gets one
_LEAST_SHARE = 1e-3  # of beta, as the constant of a flat F: the theory needs a positive eta


class Linearisation:
    def __init__(self, rule: Rule, exact: bool) -> None:
        self.point, self.beta = rule.point, rule.penalty.beta
        self.penalty, self.F = rule.linearised
        self.parts: list[Any] = [part for part in (self.F, self.penalty) if part is not None]
        self.quadratic = all(part.quadratic for part in self.parts)
        # Beside a diagonal F, the penalty's constant can be found alone, and F's added to it.
        self.separates = self.F is None or self.F.diagonal is not None
        self.gram = self.penalty.gram if self.penalty and self.separates else None
        self.exact = exact or size(self.direction_like()) <= _SMALL
        self.hint = self.penalty.hinted_constant if self.penalty and self.separates else None

    @property
    def needs_no_check(self) -> bool:
        """Whether `constant` is a true bound."""
        return self.quadratic and (self.exact or self.hint is not None)

    def direction_like(self) -> Tree:
        """What the power iteration runs on: one row, where the rows share their curvature."""
        return self.point if self.gram is None else self.gram[0]

    def value(self, point: Tree) -> Array:
        return functools.reduce(jnp.add, (part.value(point) for part in self.parts))

    def gradient(self, point: Tree) -> Tree:
        return functools.reduce(ot.add, (part.gradient(point) for part in self.parts))

    def _hessian(self, move: Tree) -> Tree:
        return jax.jvp(self.gradient, (self.point,), (move,))[1]

    def constant(self, direction: Tree, first: Array) -> tuple[Array, Tree]:
        """The Lipschitz constant of the gradient, or a lower estimate; and the next warm start."""
        if self.hint is not None:
            value = self._with_F(self.hint)
        elif self.gram is not None:
            value, direction = self._norm(self.gram.__matmul__, direction, first, _GRAM_SWEEPS)
            value = self._with_F(value)
        else:
            value, direction = self._norm(self._hessian, direction, first, 1)
        floor = self.beta * (eps_of(direction) if self.penalty else _LEAST_SHARE)
        return jnp.maximum(jnp.nan_to_num(value), floor), direction

    def _with_F(self, gram_norm: Array) -> Array:
        return self.beta * gram_norm + (largest(self.F.diagonal) if self.F else 0)

    def _norm(
        self, product: LinearMap, direction: Tree, first: Array, sweeps: int
    ) -> tuple[Array, Tree]:
        if self.exact:
            return spectral_norm(product, direction), direction
        direction = when(first, lambda d: power_iteration(product, d, _FIRST_SWEEPS)[1], direction)
        return power_iteration(product, direction, sweeps)

    def needed_constant(self, new: Tree, extrapolated: Tree, gradient: Tree) -> Array:
        """The least constant with which the descent inequality holds for this update."""
        if self.quadratic:
            move = ot.sub(new, extrapolated)
            needed = ratio(dot(move, self._hessian(move)), dot(move, move))
            needed *= 1 - 100 * eps_of(move)
            if self.separates:
                return needed
        else:
            needed = self._gap(new, extrapolated, gradient, 1)
        return jnp.maximum(needed, self._gap(self.point, extrapolated, gradient, -1))

    def _gap(self, point: Tree, base: Tree, gradient: Tree, side: int) -> Array:
        """The curvature by which `point` lies above (1) or below (-1) the tangent at `base`."""
        move, value, start = ot.sub(point, base), self.value(point), self.value(base)
        sizes = jnp.abs(value) + jnp.abs(start) + norm(gradient) * norm(base)
        if self.penalty:
            sizes += self.penalty.cancelling(base)
        gap = side * (value - start - dot(gradient, move)) - 10 * eps_of(move) * sizes
        return jnp.where(jnp.isfinite(value), ratio(2 * gap, dot(move, move)), jnp.inf)
