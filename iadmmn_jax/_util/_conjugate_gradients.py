"""Minimise a quadratic model  <g, d> + <d, H d> / 2  by preconditioned conjugate gradients."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._util._trees import LinearMap, Tree, dot, fill, ratio

_MOST_ITERATIONS = 2000


class Krylov(NamedTuple):
    move: Tree
    residual: Tree
    direction: Tree  # the next one
    energy: Array  # the residual's squared norm, in the preconditioner's metric
    curvature: Array  # along the last direction
    gain: Array  # the last iteration's decrease of the model
    taken: Array

    @classmethod
    def start(cls, gradient: Tree, precondition: LinearMap) -> "Krylov":
        residual = ot.scale(-1, gradient)
        scaled = precondition(residual)
        energy = dot(residual, scaled)
        zero = jnp.zeros_like(energy)
        return cls(fill(gradient, 0), residual, scaled, energy, zero, zero, jnp.int32(0))

    def iterate(self, product: LinearMap, precondition: LinearMap) -> "Krylov":
        """Without positive curvature, only the first iteration moves: by a gradient step."""
        image = product(self.direction)
        curvature = dot(self.direction, image)
        length = ratio(self.energy, curvature, self.taken == 0)
        residual = ot.add_scale(self.residual, -length, image)
        scaled = precondition(residual)
        energy = dot(residual, scaled)
        return Krylov(
            move=ot.add_scale(self.move, length, self.direction),
            residual=residual,
            direction=ot.add_scale(scaled, ratio(energy, self.energy), self.direction),
            energy=energy,
            curvature=curvature,
            gain=length * self.energy / 2,
            taken=self.taken + 1,
        )


def fixed_cg(product: LinearMap, gradient: Tree, precondition: LinearMap, count: int) -> Tree:
    """The move d after `count` iterations."""
    start = Krylov.start(gradient, precondition)
    return lax.fori_loop(0, count, lambda _, s: s.iterate(product, precondition), start).move


def solve_to(
    product: LinearMap, right: Tree, share: Any, limit: int, precondition: LinearMap = lambda v: v
) -> Krylov:
    """Until the residual is this `share` of the right side, or the curvature is not positive."""
    start = Krylov.start(ot.scale(-1, right), precondition)

    def going(s: Krylov) -> Array:
        curved = (s.taken == 0) | (s.curvature > 0)
        return curved & (s.energy > share**2 * start.energy) & (s.taken < limit)

    return lax.while_loop(going, lambda s: s.iterate(product, precondition), start)


class Negligible(NamedTuple):
    """What the stopping test may excuse."""

    decrease: Any
    energy: Any  # of a residual, which then cannot hide a larger decrease


def truncated_cg(
    product: LinearMap,
    gradient: Tree,
    precondition: LinearMap,
    patience: Any,
    negligible: Negligible,
) -> Tree:
    """The move d, once more iterations are not worth their cost.

    It stops on negative curvature, or by Nash and Sofer's rule: when the last iteration gained
    under 1 / `patience` of the mean of those so far. That rule can miss a flat direction, so while
    the decrease is `negligible`, it goes on until the residual rules out a larger one.
    """

    def iterate(carry: tuple[Krylov, Array, Array]) -> tuple[Krylov, Array, Array]:
        s = carry[0].iterate(product, precondition)
        decrease = carry[1] + s.gain
        gaining = patience * s.taken * s.gain > decrease
        unsure = (decrease < negligible.decrease) & (s.energy > negligible.energy)
        going = (s.curvature > 0) & (gaining | unsure)
        return s, decrease, going & (s.energy > 0) & (s.taken <= _MOST_ITERATIONS)

    start = Krylov.start(gradient, precondition)
    return lax.while_loop(lambda c: c[2], iterate, (start, start.gain, start.energy > 0))[0].move
