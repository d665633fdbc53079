"""A problem with piecewise terms, as a nonlinear program on flat vectors.

Its *entries* are the unknowns and then the rows: the parts of h(x) that have a term, and the sum of
each block on a simplex. Each entry has a value and a multiplier.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from iadmmn_jax._sparse._matrix import Matrix
from iadmmn_jax._util._trees import Blocks, Tree, fill, ravelled, size, stored, structure_of, total
from iadmmn_jax.prox._pieces import Pieces, PiecewiseTerm
from iadmmn_jax.prox._term import each_leaf

from ._model import Reduced, TracedProblem
from ._y_terms import TermsOnY

_FREE = Pieces(-np.inf, np.inf)


class EntryPieces(NamedTuple):
    """The `Pieces` of all the entries."""

    lower: Array
    upper: Array
    ridge: Array
    kinked: np.ndarray


class Expansion(NamedTuple):
    """A program to second order, at some unknowns and multipliers."""

    smooth: Array  # F + G
    values: Array  # of all the entries
    gradient: Array  # of F + G, with a 0 for each row
    slope: Array  # the Lagrangian's gradient, which ends with the rows
    hessian: Matrix  # the Lagrangian's: [[H, J'], [J, 0]]


def is_program(traced: TracedProblem) -> bool:
    """Whether there is a g, and every term is piecewise; a simplex may only be an f_i."""
    if traced.g is None:
        return False
    terms = [term for term in (*traced.terms, *traced.g.terms) if term is not None]
    return traced.g.separable and all(isinstance(term, PiecewiseTerm) for term in terms)


class NonlinearProgram:
    def __init__(self, model: Reduced, x: Blocks) -> None:
        """`x` gives shapes only, and has the block for a wide B."""
        self.model, self.x_like = model, x
        self.g = model.traced.g or TermsOnY((None,), structure_of(0))
        self.of_blocks = [getattr(term, "pieces", _FREE) for term in model.terms]
        self.summed = [i for i, pieces in enumerate(self.of_blocks) if pieces.total is not None]
        self.unknowns = size(x)
        self.entries = self.unknowns + size(self._with_terms(model.y_like)) + len(self.summed)
        self.is_row = np.arange(self.entries) >= self.unknowns
        # It takes the Lagrangian's arguments, and is traced once for all its calls.
        self.expansion: Callable[..., Expansion] = jax.jit(self._expansion)

    def _with_terms(self, y: Tree) -> list[Tree]:
        return self.g.each(lambda _, part: part, y)

    def blocks(self, entries: Array) -> Blocks:
        return ravel_pytree(fill(self.x_like, 0))[1](entries[: self.unknowns])

    def as_y(self, entries: Array, otherwise: Tree) -> Tree:
        """The rows in the shape of y, with `otherwise` in the parts that have no term."""
        rows = entries[self.unknowns : self.entries - len(self.summed)]
        parts = iter(ravel_pytree(self._with_terms(otherwise))[1](rows))
        return self.g.replace(lambda *_: next(parts), otherwise)

    def joined(self, x: Blocks, y: Tree, of_sums: Any = 0.0) -> Array:
        return ravelled(
            (x, self._with_terms(y), jnp.full(len(self.summed), of_sums, self.model.dtype))
        )

    def of_unknowns(self, x: Blocks) -> Array:
        """With a 0 for each row."""
        return self.joined(x, fill(self.model.y_like, 0))

    def evaluate(self, entries: Array) -> tuple[Array, Array]:
        """At these entries' unknowns: F + G, and the values of all the entries."""
        model, x = self.model, self.blocks(entries)
        y, sums = model.h(x), [total(x[i]) for i in self.summed]
        return model.F(x) + model.G(y), ravelled((x, self._with_terms(y), sums))

    def objective(self, x: Blocks) -> Array:
        """With the kinked losses, and as if every bound held."""
        model, y = self.model, self.model.h(x)
        parts: list[Any] = [*zip(model.terms, x, strict=True), *self.g.each(lambda *pair: pair, y)]
        losses = (term.value(part) for term, part in parts if term and term.pieces.kinked)
        return sum(losses, model.F(x) + model.G(y))

    def lagrangian(self, point: Array, weight: Any = 1) -> Array:
        """`point` holds the unknowns, and then the multipliers of the rows.

        A `weight` of 0 on F + G leaves the search for a feasible point.
        """
        smooth, values = self.evaluate(point)
        return weight * smooth + point[self.unknowns :] @ values[self.unknowns :]

    def _expansion(self, point: Array, weight: Any = 1) -> Expansion:
        (smooth, values), gradient = jax.value_and_grad(self.evaluate, has_aux=True)(point)
        slope, product = jax.linearize(lambda v: jax.grad(self.lagrangian)(v, weight), point)
        assert self.model.traced.sparsity is not None
        # The product is stored, or the sines in h would be computed again for each direction.
        hessian = Matrix.from_products(self.model.traced.sparsity, stored(product), point.dtype)
        return stored(Expansion(smooth, values, weight * gradient, slope, hessian))

    @property
    def pieces(self) -> EntryPieces:
        of_rows = self.g.each(lambda term, part: (term.pieces, part), self.model.y_like)
        one = jax.ShapeDtypeStruct((), self.model.dtype)
        sums = [(Pieces(*[self.of_blocks[i].total] * 2), one) for i in self.summed]
        parts = [*zip(self.of_blocks, self.x_like, strict=True), *of_rows, *sums]

        def spread(name: str) -> Array:
            def of_part(pieces: Pieces, like: Tree) -> Tree:
                value = getattr(pieces, name)
                if pieces.total is not None:  # a simplex's bounds follow the flattened block
                    return jnp.broadcast_to(jnp.ravel(value), size(like))
                return each_leaf(lambda leaf, v: jnp.broadcast_to(v, leaf.shape), like, value)

            return ravelled([of_part(*part) for part in parts]).astype(self.model.dtype)

        kinked = np.repeat([p.kinked for p, _ in parts], [size(like) for _, like in parts])
        return EntryPieces(spread("lower"), spread("upper"), spread("ridge"), kinked)
