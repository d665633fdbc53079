"""The term g on y, and the smooth envelope that stands in for it in a subproblem."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._util._trees import Tree, dot, dtype_of, largest, tmap
from iadmmn_jax.prox import Term


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TermsOnY:
    """One term or None for each part of y. A penalty is shaped like y."""

    terms: tuple[Term | None, ...]
    prefix: Any = dataclasses.field(metadata={"static": True})  # cuts y into its parts

    @property
    def convex(self) -> bool:
        return all(term is None or term.convex for term in self.terms)

    @property
    def separable(self) -> bool:
        return all(term is None or term.separable for term in self.terms)

    def each(self, function: Callable[..., Any], *trees: Tree) -> list[Any]:
        """`function(term, *parts)` for each part that has a term."""
        rows = zip(self.terms, *map(self.prefix.flatten_up_to, trees), strict=True)
        return [function(*row) for row in rows if row[0] is not None]

    def replace(self, function: Callable[..., Tree], tree: Tree, *others: Tree) -> Tree:
        """`tree`, with `function(term, *parts)` in place of each part that has a term."""
        results = iter(self.each(function, tree, *others))
        parts = zip(self.terms, self.prefix.flatten_up_to(tree), strict=True)
        return self.prefix.unflatten(
            [old if term is None else next(results) for term, old in parts]
        )

    def value(self, y: Tree) -> Array:
        return sum(self.each(lambda term, part: term.value(part), y), jnp.zeros((), dtype_of(y)))

    def value_near(self, y: Tree, z: Tree) -> Array:
        """At y where that is a fair value; at z for a constraint, or a term that may jump."""

        def of_part(term: Term, y: Tree, z: Tree) -> Array:
            if not term.convex:
                return term.value(z)
            at_y = term.value(y)
            return jnp.where(jnp.isfinite(at_y), at_y, term.value(z))

        return sum(self.each(of_part, y, z), jnp.zeros((), dtype_of(y)))

    def prox(self, point: Tree, penalty: Tree) -> Tree:
        def of_part(term: Term, part: Tree, rho: Tree) -> Tree:
            steps = tmap(jnp.reciprocal, rho) if term.separable else 1 / largest(rho)
            return term.prox(part, steps)

        return self.replace(of_part, point, penalty)

    def allowed(self, penalty: Tree, pool: Callable[[Tree], Array] = largest) -> Tree:
        """A penalty that the terms can take: one number for all the entries that a term mixes."""

        def of_part(term: Term, rho: Tree) -> Tree:
            return rho if term.separable else tmap(lambda v: jnp.full_like(v, pool(rho)), rho)

        return self.replace(of_part, penalty)


class Envelope(NamedTuple):
    """The least over z of  g(z) + <u, y - z> + rho |y - z|^2 / 2,  as a function of y."""

    g: TermsOnY
    multiplier: Tree  # u
    penalty: Tree  # rho

    def split(self, y: Tree) -> tuple[Tree, Tree]:
        """That z, and the envelope's gradient, which is a subgradient of g at z."""
        shifted = ot.add(y, ot.div(self.multiplier, self.penalty))
        z = self.g.prox(shifted, self.penalty)
        return z, ot.mul(self.penalty, ot.sub(shifted, z))

    def __call__(self, y: Tree) -> Array:
        return _envelope(self, y)


@jax.custom_jvp
def _envelope(envelope: Envelope, y: Tree) -> Array:
    z = envelope.split(y)[0]
    gap = ot.sub(y, z)
    pull = ot.add_scale(envelope.multiplier, 0.5, ot.mul(envelope.penalty, gap))
    return envelope.g.value(z) + dot(pull, gap)


@_envelope.defjvp
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Only y ever moves. This rule needs no derivative of g's value."""
    envelope, y = primals
    return _envelope(envelope, y), dot(envelope.split(y)[1], tangents[1])
