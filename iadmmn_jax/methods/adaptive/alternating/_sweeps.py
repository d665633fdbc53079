"""Sweeps of the ADMM with one penalty: a y step, and then an exact step in each factor.

They have no safeguard and make no claim, so on tensor cores their large arrays are short floats.
The multiplier is kept inside the target y - omega / beta that the block steps fit h to.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._local.solvers._proximal_descent import bounded_descent, proximal_descent
from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model.low_rank._factors import Factor
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._hardware import short_type
from iadmmn_jax._util._linalg import diagonal_of, inverse
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    dtype_of,
    eps_of,
    fill,
    ratio,
    size,
    stored,
    tmap,
    total,
)
from iadmmn_jax.methods.adaptive.secant._local import F_curvature

from ._row_secant import PROXIMAL_STEPS

# These were set by counting steps on the tuning half of the corpus.
# A lower beta takes longer steps, so it is as low as stability allows.
_FIRST_SHARE = 0.125  # of G's greatest curvature: a fitted loss is far flatter, so start low
_MULTIPLIER_MARGIN = 1.5  # keeps the multiplier's shift of the target under y's own size
_CURVATURE_SHARE = 0.35  # of G's mean curvature; below it the sweeps oscillate
_MOST_FALL, _MOST_RISE = 6, 3  # of beta at one check, which the multiplier can still follow
_RADIUS = 1.7  # the y step trusts the curvature over this many times the distance slope / curvature
_LEAST_DISTANCE = 0.3  # of the size of y, so that y can still move once the slope is small
_RELAXATION, _BLOCK_RELAXATION = 1.43, 1.3  # of the multiplier's step, and of the blocks'
_LEAST_SQUARES_RELAXATION = 1.85  # of the blocks, where no y lags behind them
_RAMP = 9.5  # steps until those are whole: the first steps are long, and would overshoot

_NONCONVEX_STEPS = 15  # proximal steps on a factor whose term is not convex
_STRIDE = 11  # of a sample's columns; it divides no usual period of data, such as 7, 12 or 24
_LEAST_SAMPLE, _LEAST_COLUMNS = 10_000, 10


class Penalty(NamedTuple):
    beta: Array
    radius: Array  # how far one Newton step may move an entry of y


class Split(NamedTuple):
    """The side of the splitting that belongs to G."""

    y: Tree
    target: Tree
    beta: Array  # that the target belongs to
    ridges: list[Array]  # for each factor, F's greatest curvature in each column


class Sweeper:
    def __init__(self, view: LowRank) -> None:
        self.view, self.model = view, view.model
        self.dtype = short_type(view.model.dtype) or view.model.dtype
        # With beta at the curvature of a plain sum of squares, the target is G's minimiser after
        # every step. That is alternating least squares, which never forms h.
        self.fixed_beta = view.model.G_curvature

    def first_split(self, x: Blocks) -> Split:
        """Where y is h, and the multiplier is G's slope."""
        curvature = stored(F_curvature(self.model, x))  # or XLA would fold a large constant
        ridges = [jnp.max(abs(f.take(curvature)), range(len(f.rows))) for f in self.view.factors]
        if self.fixed_beta:
            return Split(None, None, self.model.scalar(1), ridges)
        h = self.model.h(x)
        y, target = ot.cast((h, ot.sub(h, jax.grad(self.model.G)(h))), self.dtype)
        return Split(y, target, self.model.scalar(1), ridges)

    def penalty(self, h: Tree, last: Array, first: Array) -> tuple[Penalty, Array]:
        """For the round after one with the beta `last`; and about G's height above its minimum."""
        # Apart, as XLA would compute what they share for all the entries.
        slope, curvature = (
            jax.grad(self.model.G)(h),
            gradient_and_diagonal(self.model.G, stored(h))[1],
        )
        y, slope, curvature = tmap(_sample, (h, slope, curvature))
        y_size, pull = (jnp.sqrt(total(ot.mul(v, v)) / size(y)) for v in (y, slope))
        mean = total(tmap(lambda d: jnp.where(d < 0, -d, d), curvature)) / size(y)
        distance = ratio(pull, mean, jnp.inf)
        height = size(h) * pull * distance / 2
        if self.fixed_beta:
            return Penalty(self.model.scalar(self.fixed_beta), distance), height
        peak = self.model.traced.L_G
        peak = ot.max(curvature) if peak is None else peak
        natural = jnp.maximum(
            _MULTIPLIER_MARGIN * ratio(pull, y_size, jnp.inf), _CURVATURE_SHARE * mean
        )
        usual = jnp.clip(jnp.minimum(natural, peak), last / _MOST_FALL, last * _MOST_RISE)
        share = 1 if self.model.G_quadratic else _FIRST_SHARE
        beta = jnp.where(first, jnp.minimum(natural, share * peak), usual)
        return Penalty(beta, _RADIUS * jnp.maximum(distance, _LEAST_DISTANCE * y_size)), height

    def sweep(self, penalty: Penalty, state: tuple[Blocks, Split], steps: Array) -> Any:
        (x, split), ramp = state, jnp.minimum(steps.astype(self.model.dtype) / _RAMP, 1)
        if self.fixed_beta:
            least = ot.scale(
                -1 / self.fixed_beta, jax.grad(self.model.G)(fill(self.model.y_like, 0))
            )
            target = ot.cast(least, self.dtype)
        else:
            h = self.view.h(x, self.dtype)
            split = self._y_step(split, h, penalty, 1 + ramp * (_RELAXATION - 1))
            target = split.target
        whole = _LEAST_SQUARES_RELAXATION if self.fixed_beta else _BLOCK_RELAXATION
        relaxation = 1 + ramp * (whole - 1)
        for factor, ridge in zip(self.view.factors, split.ridges, strict=True):
            x = factor.put(x, self._block_step(factor, x, target, ridge, penalty.beta, relaxation))
        return x, split

    def _y_step(self, split: Split, h: Tree, penalty: Penalty, relaxation: Array) -> Split:
        """One clipped Newton step on G plus the penalty that pulls y to 2 h - target.

        That is the penalty once the multiplier has moved. Moving it before y, and not after, lets a
        sweep pass over the large arrays only twice.
        """
        (beta, radius), (y, target) = penalty, ot.cast(split[:2], self.model.dtype)

        def newton(y: Array, target: Array, h: Array, slope: Array, curvature: Array) -> Array:
            pull = beta * (h - y) + split.beta * (h - target)
            return y + jnp.clip(
                (pull - slope) / (beta + jnp.maximum(curvature, 0)), -radius, radius
            )

        def moved(y: Array, target: Array, h: Array) -> Array:
            return h + relaxation * (y - h) + split.beta / beta * (target - h)

        y = tmap(newton, y, target, h, *gradient_and_diagonal(self.model.G, y))
        y, target = ot.cast((y, tmap(moved, y, target, h)), self.dtype)
        return Split(y, target, beta, split.ridges)

    def _block_step(
        self, factor: Factor, x: Blocks, target: Tree, ridge: Array, beta: Array, relaxation: Array
    ) -> Array:
        """As in the paper's Remark 2: the penalty stays exact, and F is linearised with a bound."""
        block, jacobian = factor.take(x), factor.jacobian(x)
        tables = [reach.table for reach in jacobian.reaches]
        gram = functools.reduce(jnp.add, (table @ table.T for table in tables))
        offsets = factor.offsets(x) if factor.shifted else []
        if offsets is None:
            misfit = ot.sub(self.view.h(x, self.dtype), target)
            gradient = jacobian.pull(ot.cast(misfit, dtype_of(target)))
        else:  # the Gram matrix tells the penalty's gradient, so h is not evaluated
            # Stored, or a CPU would give the large product to the slower library of these sums.
            shifts = stored([jnp.sum(t * row, 1) for t, row in zip(tables, offsets, strict=False)])
            gradient = sum(shifts, block @ gram - jacobian.pull(target))
        gradient += factor.take(jax.grad(self.model.F)(x)) / beta
        # The shift gives a rank-deficient factor a definite matrix too, and moves no fixed point.
        shift = ridge / beta + 10 * eps_of(gram) * len(gram) ** 0.5 * gram
        matrix = gram + jnp.where(jnp.eye(len(gram), dtype=bool), jnp.where(shift > 0, shift, 1), 0)
        if not self.view.terms(factor):
            return block - relaxation * gradient @ inverse(matrix)
        return self._proximal_step(factor, block, gradient, matrix, beta, relaxation)

    def _proximal_step(
        self,
        factor: Factor,
        block: Array,
        gradient: Array,
        matrix: Array,
        beta: Array,
        stretch: Any,
    ) -> Array:
        """With a convex term, any proximal step under twice the metric's own still descends."""
        convex = all(term.convex for term in self.view.terms(factor))
        stretch, roots = stretch if convex else 1, jnp.sqrt(diagonal_of(matrix))
        steps = 1 / self.view.for_terms(factor, roots * jnp.sum(jnp.abs(matrix) / roots, 1))

        def prox(point: Array, steps: Array) -> Array:
            return self.view.prox(factor, point, stretch / beta * steps)

        subproblem = (lambda move: move @ matrix), stretch * gradient, block, prox, steps
        if convex:
            return prox(bounded_descent(*subproblem, PROXIMAL_STEPS), steps)
        return proximal_descent(*subproblem, limit=_NONCONVEX_STEPS, reduction=0.1)[0]


def _sample(array: Array) -> Array:
    """Of a large array. XLA computes only the entries that it takes."""
    long = [a for a, length in enumerate(array.shape) if length >= _STRIDE * _LEAST_COLUMNS]
    if array.size < _STRIDE * _LEAST_SAMPLE or not long:
        return array
    return lax.slice_in_dim(array, _STRIDE // 2, None, _STRIDE, long[-1])
