"""The two smooth parts of a block's problem, which a rule keeps exact or linearises."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._curvature import BlockForm, gradient_and_diagonal
from iadmmn_jax._model._model import Model, in_block
from iadmmn_jax._tracing.analyses import _structure
from iadmmn_jax._util._trees import Blocks, Tree, dot, norm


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


class Penalty:
    """<h, omega + beta B y> + beta |h|^2 / 2, as a function of one block and up to a constant.

    The paper keeps the first term exact in every rule. Linearising it changes nothing where h is
    affine in the block; elsewhere the descent check covers it.
    """

    def __init__(
        self, model: Model, form: BlockForm, x: Blocks, i: int, target: Tree, beta: Array
    ) -> None:
        self.form, self.h, self.target, self.beta = form, in_block(model.h, x, i), target, beta
        self.quadratic = form.affine
        self.gram: Any = None if form.axis is None else form.gram(self.h, x[i])
        self.hinted_constant = None  # without the factor beta
        if model.traced.block_constants is not None and form.affine:
            self.hinted_constant = model.traced.block_constants[i](x, model.traced.args)

    def value(self, point: Tree) -> Array:
        misfit = ot.sub(self.h(point), self.target)
        return self.beta / 2 * dot(misfit, misfit)

    def gradient(self, point: Tree) -> Tree:
        gradient = self.form.penalty_gradient(self.h, point, self.target, self.gram)
        return ot.scale(self.beta, gradient)

    def cancelling(self, point: Tree) -> Array:
        """The size of the terms that cancel in `value`, to which its rounding is proportional."""
        return jnp.sqrt(2 * self.beta * self.value(point)) * norm(self.target)
