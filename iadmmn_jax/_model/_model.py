"""A problem traced for the shapes and dtype of a start: what the methods work on."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._sparse._layout import Layout
from iadmmn_jax._tracing._closure import TracedFunction
from iadmmn_jax._tracing.analyses import _structure
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    all_finite,
    dot,
    dtype_of,
    fill,
    select,
    structure_of,
    tmap,
    with_block,
)
from iadmmn_jax.prox import Term

from . import _coupling
from ._curvature import gradient_and_diagonal
from ._packing import Packings
from ._y_terms import Envelope, TermsOnY

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedProblem:
    """The checked and traced problem. Every array that it depends on is a leaf."""

    h: TracedFunction
    G: TracedFunction
    F: TracedFunction | None
    terms: tuple[Term | None, ...]
    B: Any
    args: Tree
    L_G: Any
    block_constants: tuple[TracedFunction, ...] | None
    surrogates: tuple[TracedFunction, ...] | None
    g: TermsOnY | None
    packings: Packings
    y_layout: Any = dataclasses.field(metadata=_STATIC)
    F_is_surrogate: bool = dataclasses.field(metadata=_STATIC)
    F_convex: bool = dataclasses.field(metadata=_STATIC)
    affine: tuple[bool | None, ...] = dataclasses.field(metadata=_STATIC)
    G_elementwise: bool | None = dataclasses.field(metadata=_STATIC)
    even_curvature: bool | None = dataclasses.field(metadata=_STATIC)
    sparsity: Layout | None = dataclasses.field(default=None, metadata=_STATIC)  # of the Hessian
    tiled: bool = dataclasses.field(default=False, metadata=_STATIC)  # whether G is `tiled_loss`
    method: Any = None  # a user's own, traced on this problem


class Model:
    """The functions of a `TracedProblem`, with B factored. It lives for one trace."""

    _F_is_ridge: bool | None = None
    _F_is_centred_ridge: bool | None = None
    _F_elementwise: bool | None = None
    envelope: Envelope | None = None  # of g, added to G in a subproblem

    def __init__(self, traced: TracedProblem) -> None:
        self.traced, self.terms, self.affine = traced, traced.terms, traced.affine
        structure, shapes = traced.y_layout
        self.h_like, self.y_like = traced.h.output, structure.unflatten(shapes)
        self.dtype = dtype_of(self.y_like)
        self.coupling = self._couple()

    def _couple(self) -> _coupling.Coupling:
        B = self.traced.B
        if isinstance(B, TracedFunction):
            return _coupling.from_function(
                lambda y: B(y, self.traced.args), self.y_like, self.h_like
            )
        if B is not None and B.ndim == 2:
            return _coupling.Factored(B, self.y_like, self.h_like)
        return _coupling.Scalar(-1.0 if B is None else B, self.y_like)

    def scalar(self, value: Any) -> Array:
        return jnp.asarray(value).astype(self.dtype)

    def h(self, x: Blocks) -> Tree:
        return self.traced.h(x, self.traced.args)

    def G(self, y: Tree) -> Array:
        smooth = self.traced.G(y, self.traced.args)
        return smooth if self.envelope is None else smooth + self.envelope(y)

    def F(self, x: Blocks) -> Array:
        return self.scalar(0) if self.traced.F is None else self.traced.F(x, self.traced.args)

    def f(self, x: Blocks) -> Array:
        values = (t.value(block) for t, block in zip(self.terms, x, strict=True) if t is not None)
        return sum(values, self.scalar(0))

    def prox(self, i: int, point: Tree, step: Tree) -> Tree:
        """The proximal map of f_i, for a `step` that is one number or comes from `steps_for`."""
        term = self.terms[i]
        if term is None:
            return point
        if not term.separable:
            return term.prox(point, self.scalar(jnp.min(jax.tree.leaves(step)[0])))
        if structure_of(step) != structure_of(point):
            return term.prox(point, fill(point, step))
        return term.prox(point, tmap(lambda s, p: jnp.full(p.shape, s, p.dtype), step, point))

    def steps_for(self, i: int, steps: Tree) -> Tree:
        """Step lengths that f_i can take: all the shortest, unless the term is separable."""
        term = self.terms[i]
        if term is None or term.separable:
            return steps
        shortest = functools.reduce(jnp.minimum, map(jnp.min, jax.tree.leaves(steps)))
        return tmap(lambda _: shortest, steps)

    def prox_all(self, point: Blocks, steps: Blocks) -> Blocks:
        return tuple(self.prox(i, *pair) for i, pair in enumerate(zip(point, steps, strict=True)))

    def multiplier_at(self, y: Tree, subgradient: Tree = None) -> Tree:
        """omega, from the gradient of G and a `subgradient` of g."""
        slope = jax.grad(self.G)(y)
        slope = slope if subgradient is None else ot.add(slope, subgradient)
        return ot.scale(-1, self.coupling.invert_transpose(slope))

    def feasible_y(self, x: Blocks, near: Tree = None) -> Tree:
        """The y that satisfies the constraint; for a wide B, the one nearest to `near`."""
        y = self.coupling.invert(ot.scale(-1, self.h(x)))
        if near is None or not self.coupling.wide:
            return y
        return ot.add(y, self.coupling.free_part(near))

    @property
    def has_terms(self) -> bool:
        return any(term is not None for term in self.terms)

    @property
    def terms_convex(self) -> bool:
        return all(term is None or term.convex for term in self.terms)

    def F_elementwise(self, x: Blocks) -> bool:
        if self._F_elementwise is None:
            self._F_elementwise = _structure.has_diagonal_hessian(self.F, x)
        return self._F_elementwise

    def F_is_ridge(self, x: Blocks) -> bool:
        """Whether F's Hessian is diagonal and constant."""
        if self._F_is_ridge is None:
            self._F_is_ridge = _structure.degree(self.F, x).high <= 2 and self.F_elementwise(x)
        return self._F_is_ridge

    def F_is_centred_ridge(self, x: Blocks) -> bool:
        """Whether it is a ridge, but for what it does with the means of arrays."""
        if self._F_is_centred_ridge is None:
            quadratic = _structure.degree(self.F, x).high <= 2
            self._F_is_centred_ridge = quadratic and (
                self.F_elementwise(x)
                or _structure.has_diagonal_hessian(self.F, x, but_for_sums=True)
            )
        return self._F_is_centred_ridge

    @functools.cached_property
    def G_elementwise(self) -> bool:
        hint = self.traced.G_elementwise
        return _structure.has_diagonal_hessian(self.G, self.y_like) if hint is None else hint

    @functools.cached_property
    def G_curvature(self) -> float | None:
        """d > 0, if the program of G shows that its Hessian is d I whatever the data."""
        if not (self.G_quadratic and self.G_elementwise):
            return None
        value = _structure.constant_entry(
            lambda y: gradient_and_diagonal(self.G, y)[1], self.y_like
        )
        return value if value is not None and 0 < value < math.inf else None

    @functools.cached_property
    def G_quadratic(self) -> bool:
        return _structure.degree(self.G, self.y_like).high <= 2


def in_block(function: Callable[[Blocks], Any], x: Blocks, i: int) -> Callable[[Tree], Any]:
    """`function` of block i alone, with the others held at x."""
    return lambda block: function(with_block(x, i, block))


class Reduced(Model):
    """The same problem with B = -I.

    The constraint fixes y = -B^+ h(x) + (a part in the null space of B). That expression is the
    new h, and for a wide B the free part is one more block, the last.
    """

    def __init__(self, original: Model) -> None:
        self.original, self.traced, self.dtype = original, original.traced, original.dtype
        self.h_like = self.y_like = original.y_like
        self.coupling = _coupling.Scalar(-1.0, self.y_like)
        self.blocks = len(original.terms)
        extra = (None,) * original.coupling.wide
        self.terms, self.affine = original.terms + extra, original.affine + extra

    def extend(self, x: Blocks, y: Tree) -> Blocks:
        coupling = self.original.coupling
        if not coupling.wide:
            return x
        return (*x, fill(self.y_like, 0) if y is None else coupling.free_part(y))

    def into_domain(self, x: Blocks) -> Blocks:
        """x, with each block that lies outside the domain of its f_i moved into it."""
        blocks = list(x)
        for i, term in enumerate(self.original.terms):
            if term is not None:
                outside = jnp.isinf(term.value(x[i])) & all_finite(x[i])
                blocks[i] = select(outside, self.prox(i, x[i], 1.0), x[i])
        return tuple(blocks)

    def h(self, x: Blocks) -> Tree:
        if self.traced.B is None:
            return self.original.h(x)
        return self.original.feasible_y(x[: self.blocks], x[-1])

    def F(self, x: Blocks) -> Array:
        return super().F(x[: self.blocks])

    def magnify(self, value: Array) -> Array:
        """A value or curvature of the user's functions, in this model's units."""
        return value

    def smooth(self, x: Blocks) -> Array:
        return self.F(x) + self.G(self.h(x))

    def lagrangian_gradient(self, x: Blocks, u: Tree) -> Blocks:
        """For a subgradient u of g, or None."""
        return jax.grad(lambda x: self.smooth(x) + (0 if u is None else dot(u, self.h(x))))(x)

    def objective(self, x: Blocks) -> Array:
        return self.F(x) + self.f(x) + self.G(self.h(x))

    def without_constants(self, x: Blocks) -> "Reduced":
        """For the values of F and G, without any constant that their programs add."""
        bare, F = copy.copy(self), self.traced.F
        F, G = F and F.without_constants(x[: self.blocks]), self.traced.G
        bare.traced = dataclasses.replace(
            self.traced, F=F, G=G.without_constants(self.original.y_like)
        )
        return bare

    def augmented(self, envelope: Envelope) -> "Reduced":
        """The subproblem of the method of multipliers. It has no g, so any method can take it."""
        result = copy.copy(self)
        result.envelope = envelope
        result.G_elementwise = self.G_elementwise and envelope.g.separable
        result.G_quadratic = self.G_quadratic  # piece by piece, for the usual terms
        return result
