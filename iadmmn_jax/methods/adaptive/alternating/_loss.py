"""G around the current point, in a few numbers, and the weights that fit its curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._trees import (
    Tree,
    after,
    dot,
    largest,
    leaves,
    norm,
    ratio,
    size,
    tmap,
    total,
)

from .control._tuning import Tuning
from .control._weights import Weights, entrywise, fitted_weights

_STRIDE = 11  # of a sample's columns; it divides no usual period of data, such as 7, 12 or 24
_LEAST_SAMPLE, _LEAST_COLUMNS = 10_000, 10


class Loss(NamedTuple):
    """Per entry of y."""

    y_size: Array
    slope: Array
    mean_curvature: Array
    peak_curvature: Array
    spread: (
        Any  # the curvature's mean square over its squared mean: 1 / p under a mask that keeps p
    )

    @classmethod
    def of(cls, view: LowRank, y: Tree, gradient: Tree, diagonal: Tree) -> "Loss":
        known, mean = view.model.traced.L_G, _absolute_sum(diagonal) / size(y)
        relative = tmap(lambda d: ratio(d, mean), diagonal)
        return cls(
            y_size=norm(y) / size(y) ** 0.5,
            slope=norm(gradient) / size(y) ** 0.5,
            mean_curvature=mean,
            peak_curvature=largest(diagonal) if known is None else known,
            spread=None if view.even else dot(relative, relative) / size(y),
        )


def exact_loss(view: LowRank, h: Tree) -> Loss:
    """One pass after another, so that few large arrays are alive."""
    diagonal = gradient_and_diagonal(view.model.G, h)[1]
    gradient = jax.grad(view.model.G)(after(_absolute_sum(diagonal), h))
    return Loss.of(view, after(norm(gradient), h), gradient, diagonal)


def _is_large(leaf: Any) -> bool:
    return leaf.size >= _STRIDE * _LEAST_SAMPLE and max(leaf.shape) >= _STRIDE * _LEAST_COLUMNS


def is_sampled(view: LowRank) -> bool:
    """Whether `rough_loss` takes a sample. Least squares need their exact curvature."""
    return not view.quadratic and all(map(_is_large, leaves(view.model.y_like)))


def _sample(view: LowRank, tree: Tree) -> Tree:
    """XLA computes only the entries that the sample takes."""

    def slices(leaf: Array) -> Array:
        axis = max(a for a, length in enumerate(leaf.shape) if length >= _STRIDE * _LEAST_COLUMNS)
        return lax.slice_in_dim(leaf, _STRIDE // 2, None, _STRIDE, axis)

    return tmap(slices, tree) if is_sampled(view) else tree


def rough_loss(view: LowRank, h: Tree) -> Loss:
    """Good enough to steer by."""
    if not is_sampled(view):
        return exact_loss(view, h)
    return Loss.of(view, *_sample(view, (h, *gradient_and_diagonal(view.model.G, h))))


def weights_for(view: LowRank, h: Tree, loss: Loss, tuning: Tuning) -> Weights:
    """The slope counts too, as a robust loss has no curvature where it pulls hardest."""
    slope, curvature = gradient_and_diagonal(view.model.G, after(loss.slope, h))
    of_slope = ratio(tuning.slope_share, loss.slope)
    of_curvature = ratio(1 - tuning.slope_share, loss.mean_curvature)
    curvatures = tmap(lambda w, d: of_slope * abs(w) + of_curvature * abs(d), slope, curvature)
    return fitted_weights(curvatures, tuning)


def under_weights(view: LowRank, h: Tree, loss: Loss, weights: Weights) -> Loss:
    """`loss` in the norms of these weights. Its spread is 1 where they fit the curvature."""
    whole = tmap(lambda w, v: jnp.broadcast_to(w, v.shape), entrywise(weights, h), h)
    w, y, slope, curvature = _sample(view, (whole, h, *gradient_and_diagonal(view.model.G, h)))
    relative = tmap(lambda d: ratio(d, loss.mean_curvature), curvature)
    y_size, pull, spread = (
        dot(tree, scale(tree, w)) / size(w)
        for tree, scale in ((y, ot.mul), (slope, ot.div), (relative, ot.div))
    )
    return loss._replace(y_size=jnp.sqrt(y_size), slope=jnp.sqrt(pull), spread=spread)


def _absolute_sum(tree: Tree) -> Array:
    # XLA would move `abs` into the sum's own kernel, and give that its operands as whole arrays.
    return total(tmap(lambda leaf: jnp.where(leaf < 0, -leaf, leaf), tree))
