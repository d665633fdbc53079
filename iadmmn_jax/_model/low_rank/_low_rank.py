"""A problem seen as a low-rank model: an elementwise loss of products of its factors."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._tracing.analyses import _structure
from iadmmn_jax._tracing.analyses._growth import Growth, growth_of
from iadmmn_jax._tracing.analyses._link import Function, split_off_link
from iadmmn_jax._tracing.analyses._values import UnprovenError
from iadmmn_jax._tracing.rewrites._products import with_products_in
from iadmmn_jax._util._trees import Blocks, Tree, fill, leaves, shapes_of

from ._factors import Factor, find_factors


class _Relinked(Reduced):
    """The same objective, with the end of h moved into G."""

    def __init__(self, model: Reduced, predictor: Function, link: Function, x: Blocks) -> None:
        super().__init__(model.original)
        self.traced = dataclasses.replace(model.traced, L_G=None, G_elementwise=None)
        self.h_like = self.y_like = jax.eval_shape(predictor, shapes_of(x))
        self._predictor, self._link = predictor, link

    def h(self, x: Blocks) -> Tree:
        return self._predictor(x)

    def G(self, y: Tree) -> Array:
        return super().G(self._link(y))


class LowRank:
    """It raises an `UnprovenError` that says why, if the problem is no such model."""

    def __init__(self, given: Reduced, x: Blocks) -> None:
        if given.original.coupling.wide:
            raise UnprovenError("B is wide")
        if False in given.affine:
            raise UnprovenError("h is hinted not to be affine in a block")
        self.given, self.like, self.model = given, shapes_of(x), given
        if (parts := split_off_link(given.h, x)) is not None:
            relinked = _Relinked(given, *parts, x)
            wanted = given.traced.G_elementwise is not False and _is_multilinear(relinked, x)
            self.model = relinked if wanted and relinked.G_elementwise else given
        if not self.model.G_elementwise:
            raise UnprovenError("G is not a sum of functions of one entry each")
        self.names = _names(given, x)
        self.factors = find_factors(self.model.h, x, self.names)
        self._owners = [i for i, block in enumerate(x) for _ in leaves(block)]
        self._require_steps()

    def _require_steps(self) -> None:
        if not any(factor.rows for factor in self.factors):
            raise UnprovenError("no unknown has rows that h treats alike")
        if not self.multilinear and any(f.mixed or f.listed or not f.rows for f in self.factors):
            raise UnprovenError("h is affine, and its unknowns do not fall into separate rows")
        if self.listed and not self.model.terms_convex:
            raise UnprovenError("the entries are listed, and a term f_i is not convex")
        for i, term in enumerate(self.model.terms):
            if term and not term.separable and sum(i in self.blocks(f) for f in self.factors) > 1:
                raise UnprovenError(f"f[{i}] is not separable, and its block holds several factors")

    @property
    def relinked(self) -> bool:
        return self.model is not self.given

    @functools.cached_property
    def multilinear(self) -> bool:
        return _is_multilinear(self.model, self.like)

    @property
    def listed(self) -> bool:
        return any(factor.listed for factor in self.factors)

    @functools.cached_property
    def growth(self) -> Growth:
        return growth_of(self.model.G, self.model.y_like)

    def h(self, x: Blocks, precision: Any = None) -> Tree:
        """The model's h, to rounding, and sooner. `precision` is a dtype for its products."""
        if precision is not None and precision != self.model.dtype:
            return with_products_in(precision, self.model.h, x)
        factor = next(factor for factor in self.factors if factor.rows)
        return factor.affine(self.model.h, x)(factor.take(x))

    def blocks(self, factor: Factor) -> set[int]:
        """Those of the user's blocks in which it has a leaf."""
        return {self._owners[k] for k in factor.axes}

    def terms(self, factor: Factor) -> list[Any]:
        return [term for i in self.blocks(factor) if (term := self.model.terms[i]) is not None]

    def assembled(self, arrays: list[Array]) -> Blocks:
        """A tree like x, from something for each factor that broadcasts to it."""
        x = self.like
        for factor, array in zip(self.factors, arrays, strict=True):
            x = factor.put(x, jnp.broadcast_to(array, (*factor.rows, factor.width)))
        return x

    def for_terms(self, factor: Factor, curvature: Array) -> Array:
        """One for each entry that the factor's terms can take: the most, unless they separate."""
        curvature = jnp.broadcast_to(curvature, (*factor.rows, factor.width))
        separable = all(term.separable for term in self.terms(factor))
        return curvature if separable else jnp.full_like(curvature, jnp.max(curvature))

    def prox(self, factor: Factor, point: Array, steps: Array) -> Array:
        """A separable term may also hold leaves of other factors. They get any values."""
        x, lengths = (factor.put(fill(self.like, 1), array) for array in (point, steps))
        own = self.blocks(factor)
        return factor.take(
            tuple(self.model.prox(i, v, lengths[i]) if i in own else v for i, v in enumerate(x))
        )


def _is_multilinear(model: Reduced, x: Blocks) -> bool:
    """Whether h multiplies unknowns with each other."""
    return _structure.degree(model.h, x).high > 1


def _names(model: Reduced, x: Blocks) -> list[str]:
    """Of the leaves, as the user would write them."""
    packing = model.traced.packings.x
    tree = x[0] if packing is not None and packing.bare else x
    return [f"x{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(tree)]
