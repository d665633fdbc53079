"""G around the current point, in four numbers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model._model import Model
from iadmmn_jax._util._trees import Tree, after, largest, leaves, norm, size, tmap, total

_STRIDE = 11  # of a sample's columns; it divides no usual period of data, such as 7, 12 or 24
_LEAST_SAMPLE, _LEAST_COLUMNS = 10_000, 10


class Loss(NamedTuple):
    """Per entry of y."""

    y_size: Array
    slope: Array
    mean_curvature: Array
    peak_curvature: Array

    @classmethod
    def of(cls, model: Model, y: Tree, gradient: Tree, diagonal: Tree) -> "Loss":
        known = model.bound.L_G
        return cls(
            y_size=norm(y) / size(y) ** 0.5,
            slope=norm(gradient) / size(y) ** 0.5,
            mean_curvature=_absolute_sum(diagonal) / size(y),
            peak_curvature=largest(diagonal) if known is None else known,
        )


def exact_loss(model: Model, h: Tree) -> Loss:
    """One pass after another, so that few large arrays are alive."""
    diagonal = gradient_and_diagonal(model.G, h)[1]
    gradient = jax.grad(model.G)(after(_absolute_sum(diagonal), h))
    return Loss.of(model, after(norm(gradient), h), gradient, diagonal)


def is_sampled(model: Model) -> bool:
    """Whether `rough_loss` takes a sample. The steps of a quadratic G need its exact curvature."""
    return not model.G_quadratic and all(
        leaf.size >= _STRIDE * _LEAST_SAMPLE and leaf.shape[-1] >= _STRIDE * _LEAST_COLUMNS
        for leaf in leaves(model.y_like)
    )


def rough_loss(model: Model, h: Tree) -> Loss:
    """Good enough to steer by. XLA computes only the entries that the sample takes."""
    if not is_sampled(model):
        return exact_loss(model, h)
    arrays = h, *gradient_and_diagonal(model.G, h)
    return Loss.of(model, *tmap(lambda leaf: leaf[..., _STRIDE // 2 :: _STRIDE], arrays))


def _absolute_sum(tree: Tree) -> Array:
    # XLA would move `abs` into the sum's own kernel, and give that its operands as whole arrays.
    return total(tmap(lambda leaf: jnp.where(leaf < 0, -leaf, leaf), tree))
