"""The block step where the curvature is far from a product of weights, as for bursty counts.

The penalty is then G's own curvature, entry by entry. That keeps y = h(x), and gives each row of
the factor its own Gram matrix, its own Newton step, and its own line search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iadmmn_jax._local.solvers._proximal_descent import proximal_descent
from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model.low_rank._factors import Factor
from iadmmn_jax._model.low_rank._jacobian import Jacobian
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._linalg import last_axis_sums
from iadmmn_jax._util._trees import Blocks, LinearMap, Tree, eps_of, ratio, stored, tmap

# Up to this width the rows' Gram matrices are formed. That takes one product with about
# width^2 / 2 columns, after which iterations cost little; without them, each takes two products.
_NARROW = 16
_ITERATIONS, _ITERATIONS_IF_FORMED = 3, 8  # of conjugate gradients
_PROXIMAL_ITERATIONS, _PROXIMAL_REDUCTION = 3, 0.05  # a multiple of those, and where to stop sooner
# In units of the way to a row's minimum along its move: past 2, a quadratic would have risen.
_FURTHEST, _AFTER_A_CUT, _AFTER_A_CAREFUL_CUT = 1.9, 1.3, 0.9
_SHARPEST_CUT, _MOST_TRIALS = 0.3, 20  # after so sharp a cut, the row is tried again
# A bound stops the entries whose loss is linear, such as the zeros of a Kullback-Leibler fit, so
# there the radius is this much wider.
_RADIUS_WITH_TERMS = 30
_SHORT = 1e-5  # a trial stops this short, so that it meets a finite slope before G's domain ends

Sums = Callable[[Array], Array]


class Reins(NamedTuple):
    """What the Newton steps of one sweep share."""

    relaxation: Any
    radius: Array  # G's curvature is raised so that no entry alone would move further
    boldness: Array  # from 1 down to 0, at which each row's objective is sure to fall, if convex


def is_narrow(factor: Factor) -> bool:
    """Whether its rows' Gram matrices are formed. Along a list, that costs more than it saves."""
    return factor.has_separate_rows and not factor.listed and factor.width <= _NARROW


def newton_step(view: LowRank, factor: Factor, x: Blocks, ridge: Array, reins: Reins) -> Array:
    """`ridge` bounds F's curvature in each entry."""
    relaxation, radius, boldness = reins
    model, block, jacobian = view.model, factor.take(x), factor.jacobian(x)
    h, F_gradient = factor.affine(model.h, x), jax.grad(factor.within(model.F, x))
    slope, curvature = gradient_and_diagonal(model.G, h(block))
    if not model.G_quadratic:
        radius *= _RADIUS_WITH_TERMS if view.terms(factor) else 1
        curvature = tmap(lambda w, d: jnp.maximum(d, jnp.abs(w) / radius), slope, curvature)
    gradient = jacobian.pull(slope) + F_gradient(block)
    product, diagonal, iterations = _hessian(factor, jacobian, curvature, ridge)
    separate = factor.has_separate_rows and all(term.separable for term in view.terms(factor))

    def sums(array: Array) -> Array:
        return last_axis_sums(array)[..., None] if separate else jnp.sum(array)

    if view.terms(factor):
        point = proximal_descent(
            product,
            relaxation * gradient,
            block,
            lambda point, steps: view.prox(factor, point, relaxation * steps),
            view.steps_for(factor, 1 / diagonal),
            limit=_PROXIMAL_ITERATIONS * iterations,
            reduction=_PROXIMAL_REDUCTION,
        )[0]
        move = point - block
        descent = sums(move * product(move)) / relaxation
    else:
        move = relaxation * _conjugate_gradients(product, gradient, diagonal, sums, iterations)
        point, descent = block + move, -sums(gradient * move)
    if model.G_quadratic and factor.degree == 1:
        return point

    def rise_at(length: Array) -> Array:
        there = block + length * move
        slope = jacobian.pull(jax.grad(model.G)(h(there))) + F_gradient(there)
        return sums((slope - gradient) * move)

    length = _line_search(rise_at, descent, boldness)
    return jnp.where(length == 1, point, block + length * move)


def _hessian(
    factor: Factor, jacobian: Jacobian, curvature: Tree, ridge: Array
) -> tuple[LinearMap, Array, int]:
    """The product with the Gauss-Newton matrix, its diagonal, and how many products to afford."""
    width, formed = factor.width, is_narrow(factor)
    if formed:
        first, second = np.triu_indices(width)
        places = np.zeros((width, width), np.int32)
        places[first, second] = places[second, first] = np.arange(len(first))
        sums = jacobian.squares(curvature, lambda table: table[first] * table[second])
        grams = stored(jnp.moveaxis(sums, -1, 0)[places])
        of_G = sums[..., np.diagonal(places)]
    else:
        of_G = jacobian.squares(curvature)
    # As in `Metric.shift`, this keeps the matrix definite and moves no fixed point.
    shift = ridge + 10 * eps_of(of_G) * width**0.5 * of_G
    shift = jnp.where(shift > 0, shift, 1)

    def product(move: Array) -> Array:
        if formed:  # one kernel, where a sum over an axis would be several times slower
            columns = stored(jnp.moveaxis(move, -1, 0))
            image = jnp.moveaxis(stored(sum(map(jnp.multiply, grams, columns))), 0, -1)
        else:
            image = jacobian.gauss_newton(curvature, move)
        return image + shift * move

    return product, of_G + shift, _ITERATIONS_IF_FORMED if formed else _ITERATIONS


def _conjugate_gradients(
    product: LinearMap, gradient: Array, diagonal: Array, sums: Sums, count: int
) -> Array:
    """The Newton move. Each row that `sums` keeps apart has its own coefficients."""

    def iterate(_: Array, carry: Any) -> Any:
        move, residual, direction, before = carry
        energy = sums(residual * (residual / diagonal))
        direction = residual / diagonal + ratio(energy, before) * direction
        image = product(direction)
        length = ratio(energy, sums(direction * image))
        return move + length * direction, residual - length * image, direction, energy

    zeros = jnp.zeros_like(gradient)
    start = zeros, -gradient, zeros, sums(zeros)
    return lax.fori_loop(np.int32(0), np.int32(count), iterate, start)[0]


def _line_search(rise_at: Callable[[Array], Array], descent: Array, boldness: Array) -> Array:
    """For each row a length up to 1, from how far its slope has risen from -`descent`.

    G gives only the sum of its losses, so the rows are told apart by their slopes.
    """

    def between(careful: float, bold: float) -> Array:
        return careful + boldness * (bold - careful)

    def trial(carry: Any) -> Any:
        length, _, count = carry
        reach = ratio(rise_at((1 - _SHORT) * length), descent)
        accepted = reach <= between(1, _FURTHEST)
        cut = jnp.fmax(between(_AFTER_A_CAREFUL_CUT, _AFTER_A_CUT) / reach, _SHARPEST_CUT)
        doubtful = ~accepted & (cut <= between(1, _SHARPEST_CUT) + eps_of(cut))
        return jnp.where(accepted, length, cut * length), doubtful, count + 1

    def going(carry: Any) -> Array:
        return jnp.any(carry[1]) & (carry[2] < _MOST_TRIALS)

    start = jnp.ones_like(descent), jnp.ones(descent.shape, bool), jnp.int32(0)
    length, doubtful, _ = lax.while_loop(going, trial, start)
    return jnp.where(doubtful, 0, length)
