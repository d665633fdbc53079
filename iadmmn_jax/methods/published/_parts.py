"""The two smooth parts of a block's problem, which a rule keeps exact or linearises."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model._model import Model, in_block
from iadmmn_jax._model.low_rank._factors import Factor, factor_of_leaf
from iadmmn_jax._tracing.analyses import _structure
from iadmmn_jax._tracing.analyses._values import UnprovenError
from iadmmn_jax._util._trees import Blocks, Tree, dot, leaves, norm, shapes_of, tmap


class Curvature(enum.Enum):
    """What a function's program proves about its Hessian."""

    VARYING = enum.auto()
    CONSTANT = enum.auto()
    CONSTANT_DIAGONAL = enum.auto()

    @classmethod
    def of(cls, function: Callable[[Tree], Array], like: Tree) -> "Curvature":
        if _structure.degree(function, like).high > 2:
            return cls.VARYING
        diagonal = _structure.has_diagonal_hessian(function, like)
        return cls.CONSTANT_DIAGONAL if diagonal else cls.CONSTANT


class Smooth:
    """F, or a surrogate of it, as a function of one block."""

    def __init__(self, function: Callable[[Tree], Array], at: Tree, curvature: Curvature) -> None:
        self.value, self.gradient = function, jax.grad(function)
        self.quadratic = curvature is not Curvature.VARYING
        self.diagonal: Tree = None  # of the Hessian, where that is all of it
        if curvature is Curvature.CONSTANT_DIAGONAL:
            self.diagonal = gradient_and_diagonal(function, at)[1]


def _row_axis(h: Callable[[Tree], Tree], block: Tree) -> int | None:
    try:
        factor = factor_of_leaf(jax.make_jaxpr(h)(shapes_of(block)), block, 0)
    except UnprovenError:
        return None
    shared = factor.has_separate_rows and not factor.listed and len(factor.rows) == 1
    return factor.axes[0][0] if shared else None


class BlockStructure(NamedTuple):
    """What `IADMMn` knows, while tracing, of h as a function of one of the user's blocks."""

    affine: bool
    linear: bool
    axis: int | None  # the slices along this axis share one Gram matrix

    @classmethod
    def of(cls, h: Callable[[Tree], Tree], block: Tree, hint: bool | None) -> "BlockStructure":
        degree = _structure.degree(h, block)
        affine = degree.high <= 1 if hint is None else hint
        axis = _row_axis(h, block) if affine and len(leaves(block)) == 1 else None
        return cls(affine, affine and degree[:2] == (1, 1), axis)

    def gram(self, h: Callable[[Tree], Tree], block: Tree) -> Array:
        assert self.axis is not None
        factor = Factor.of(jax.make_jaxpr(h)(shapes_of(block)), block, {0: (self.axis,)})
        tables = [reach.table for reach in factor.jacobian(block).reaches]
        return functools.reduce(jnp.add, (table @ table.T for table in tables))

    def multiply(self, matrix: Array, block: Tree) -> Tree:
        """Apply a symmetric matrix to each slice of the block."""

        def apply(leaf: Array) -> Array:
            if leaf.ndim == 2:
                return leaf @ matrix if self.axis == 0 else matrix @ leaf
            rows = jnp.moveaxis(leaf, self.axis or 0, 0)
            product = rows.reshape(len(rows), -1) @ matrix
            return jnp.moveaxis(product.reshape(rows.shape), 0, self.axis or 0)

        return tmap(apply, block)

    def penalty_gradient(
        self, h: Callable[[Tree], Tree], block: Tree, target: Tree, gram: Array | None
    ) -> Tree:
        """The gradient of |h - target|^2 / 2. With a Gram matrix a linear h is not evaluated."""
        value, pull_back = jax.vjp(h, block)
        if self.linear and gram is not None:
            return ot.sub(self.multiply(gram, block), pull_back(target)[0])
        return pull_back(ot.sub(value, target))[0]


class Penalty:
    """<h, omega + beta B y> + beta |h|^2 / 2, as a function of one block and up to a constant.

    The paper keeps the first term exact in every rule. Linearising it changes nothing where h is
    affine in the block; elsewhere the descent check covers it.
    """

    def __init__(
        self, model: Model, structure: BlockStructure, x: Blocks, i: int, target: Tree, beta: Array
    ) -> None:
        self.structure, self.h, self.target, self.beta = (
            structure,
            in_block(model.h, x, i),
            target,
            beta,
        )
        self.quadratic = structure.affine
        self.gram: Any = None if structure.axis is None else structure.gram(self.h, x[i])
        self.hinted_constant = None  # without the factor beta
        if model.traced.block_constants is not None and structure.affine:
            self.hinted_constant = model.traced.block_constants[i](x, model.traced.args)

    def value(self, point: Tree) -> Array:
        misfit = ot.sub(self.h(point), self.target)
        return self.beta / 2 * dot(misfit, misfit)

    def gradient(self, point: Tree) -> Tree:
        gradient = self.structure.penalty_gradient(self.h, point, self.target, self.gram)
        return ot.scale(self.beta, gradient)

    def cancelling(self, point: Tree) -> Array:
        """The size of the terms that cancel in `value`, to which its rounding is proportional."""
        return jnp.sqrt(2 * self.beta * self.value(point)) * norm(self.target)
