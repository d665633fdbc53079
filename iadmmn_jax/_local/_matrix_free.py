"""The local model known by its products, for many unknowns. Its diagonal is estimated."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._curvature import gradient_and_diagonal, hessian_product
from iadmmn_jax._model._diagonals import FIRST_SWEEPS, equilibrate, squared_columns
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._conjugate_gradients import truncated_cg
from iadmmn_jax._util._trees import (
    Blocks,
    LinearMap,
    Tree,
    dot,
    eps_of,
    fill,
    ratio,
    select,
    tmap,
    total,
    with_block,
)

from ._quadratic import Hessian, Memory, Quadratic, Step, Subproblem
from ._scales import Scales, pooled_scales

_PROBES = 4  # for the first model; each later one adds one more
_SAMPLES = 8  # about how many of them the diagonal is averaged over
_MOST_SMOOTHING = 2.3  # a factor of 10: an entry further from the rest has other units
# Conjugate gradients stop when a step gains under 1 / patience of the mean gain.
_PATIENCE, _EXTRA_PATIENCE = 2, 3  # the extra is for a model that predicts well
_POLISH_PATIENCE = 50  # the proximal steps have taken the quick gains
_UNDAMPED_PATIENCE = 100


class Diagonals(NamedTuple):
    """Running estimates of the Hessian's diagonal, by part."""

    pattern: Blocks  # of J'W J, over its geometric mean
    rest: Blocks  # of F'', and of J'W J where G is not elementwise
    second_order: Blocks

    def rescaled(self, change: Array) -> "Diagonals":
        return self._replace(
            rest=ot.scale(change, self.rest), second_order=ot.scale(change, self.second_order)
        )


class MatrixFree(Quadratic):
    is_matrix, active_set_rounds = False, 1

    @staticmethod
    def least_damping(like: Tree) -> float:
        return eps_of(like)

    @classmethod
    def first_memory(cls, model: Reduced, x: Blocks) -> Memory:
        return super().first_memory(model, x)._replace(diagonals=Diagonals(*[fill(x, 0)] * 3))

    def _set_diagonals(self, hessian: Hessian) -> None:
        diagonals = self._estimate_diagonals(hessian, self.memory.diagonals, self.memory.models - 1)
        self.memory = self.memory._replace(diagonals=diagonals)

    def _estimate_diagonals(self, hessian: Hessian, memory: Diagonals, count: Array) -> Diagonals:
        x, first = self.x, count == 0
        self.row_weights = self.weights(hessian)
        self.gauss_newton, memory = self._gauss_newton_diagonal(memory, count)

        flat = total(tmap(lambda d, g: (d == 0) & (g != 0), self.gauss_newton, self.gradient)) > 0
        sweeps = jnp.where(first & flat, FIRST_SWEEPS, flat | hessian.newton)
        second = self._product(lambda shift: self.multiplier, with_F=False)
        second_order = equilibrate(second, self.gauss_newton, memory.second_order, sweeps, count)
        self.second_order = select(sweeps > 0, second_order, fill(x, 0))  # an old one would mislead
        return memory._replace(second_order=self.second_order)

    def _gauss_newton_diagonal(self, memory: Diagonals, count: Array) -> tuple[Blocks, Diagonals]:
        model, x = self.model, self.x
        squares, pattern = self._weighted_columns(memory.pattern, count)
        if model.G_elementwise and model.F_elementwise(x):
            rest = tmap(jnp.abs, gradient_and_diagonal(model.F, x)[1])
        else:
            sweeps = jnp.where(count == 0, FIRST_SWEEPS, 1)
            rest = equilibrate(self._rest(), squares, memory.rest, sweeps, count)
        return ot.add(squares, rest), memory._replace(pattern=pattern, rest=rest)

    def _weighted_columns(self, pattern: Blocks, count: Array) -> tuple[Blocks, Blocks]:
        """The diagonal of J' diag(weights) J: this step's level, times an averaged pattern."""
        model, x = self.model, self.x
        probes = jnp.where(count == 0, _PROBES, 1)
        samples = jnp.minimum(_PROBES + count, _SAMPLES).astype(model.dtype)
        each = 1 / probes.astype(model.dtype)

        def sample(k: Array, sums: Blocks) -> Blocks:
            fresh = squared_columns(self.pull_back, self.h, self.row_weights, count * _PROBES + k)
            return ot.add_scale(sums, each, fresh)

        fresh = lax.fori_loop(0, probes, sample, fill(x, 0))
        # One squared sample's geometric mean is 0.28 of its mean, and that of four is 0.76.
        levels = tmap(lambda v: jnp.exp(_mean_log(v)) / jnp.where(count == 0, 0.76, 0.28), fresh)
        share = 1 / (each * samples)
        pattern = tmap(lambda old, v, m: old + share * (v / m - old), pattern, fresh, levels)
        squares = tmap(
            lambda v, m, shape: jnp.where(jnp.any(v > 0), m * _denoised(shape, samples), 0),
            fresh,
            levels,
            pattern,
        )
        if model.original.coupling.wide:  # a projection, whose columns are all alike
            squares = with_block(squares, len(x) - 1, tmap(jnp.mean, squares[-1]))
            squares = tmap(lambda d, v: jnp.broadcast_to(d, v.shape), squares, x)
        return squares, pattern

    def _product(self, multiplier_at: LinearMap, with_F: bool = True) -> LinearMap:
        """The Hessian of a model whose multiplier follows the shift in h."""

        def gradient(point: Blocks) -> Blocks:
            h, pull_back = jax.vjp(self.model.h, point)
            shift = ot.sub(h, lax.stop_gradient(h))
            # JAX cannot differentiate a linear solve inside h whose right side has no tangent.
            of_G = pull_back(ot.add_scale(multiplier_at(shift), 0.0, shift))[0]
            return ot.add(of_G, jax.grad(self.model.F)(point)) if with_F else of_G

        return jax.linearize(gradient, self.x)[1]

    def _rest(self) -> LinearMap:
        if self.model.G_elementwise:
            return hessian_product(self.model.F, self.x)
        return self._product(self.G_hessian)

    def scales(self, curvature: Blocks, steps: Blocks) -> Scales:
        force = self.force(self.row_weights, curvature)
        return pooled_scales(self.x, curvature, steps, force)

    def _hessian(self, hessian: Hessian) -> LinearMap:
        carried = select(hessian.newton, self.multiplier, fill(self.multiplier, 0))
        return self._product(lambda shift: ot.add(carried, self.W(hessian, shift)))

    def minimise(self, problem: Subproblem, mistrust: Array) -> Step:
        if not self.constrained:
            return self._without_terms(problem, mistrust, functools.partial(ot.mul, problem.steps))

        def solve_free(system: LinearMap, right: Blocks, P: LinearMap, steps: Blocks) -> Blocks:
            spread = ot.div(problem.steps, steps)
            patience = jnp.where(problem.undamped, _UNDAMPED_PATIENCE, _POLISH_PATIENCE)
            return truncated_cg(
                system,
                ot.scale(-1, right),
                lambda r: P(ot.mul(spread, P(r))),
                patience,
                problem.negligible,
            )

        return self._with_terms(self._hessian(problem.hessian), problem, solve_free)

    def _without_terms(
        self, problem: Subproblem, mistrust: Array, preconditioner: LinearMap
    ) -> Step:
        hessian = self._hessian(problem.hessian)

        def damped(move: Blocks) -> Blocks:
            return ot.add(hessian(move), ot.mul(problem.damping, move))

        # There is no point in minimising the model more closely than it predicts.
        patience = _PATIENCE + _EXTRA_PATIENCE / (1 + 10 * mistrust)
        patience = jnp.where(problem.undamped, _UNDAMPED_PATIENCE, patience)
        move = truncated_cg(damped, self.gradient, preconditioner, patience, problem.negligible)
        # A conjugate-gradient iterate minimises the damped model along itself.
        curvature = -dot(self.gradient, move) - dot(move, ot.mul(problem.damping, move))
        return Step(ot.add(self.x, move), curvature)


def _mean_log(values: Array) -> Array:
    seen = values > 0
    return ratio(jnp.sum(jnp.log(jnp.where(seen, values, 1))), jnp.sum(seen)).astype(values.dtype)


def _denoised(pattern: Array, samples: Array) -> Array:
    """Shrink the logarithms to their mean, as far as sampling noise explains their spread."""
    seen, centre = pattern > 0, _mean_log(pattern)
    deviation = jnp.where(seen, jnp.log(jnp.where(seen, pattern, 1)) - centre, 0)
    spread = ratio(jnp.sum(deviation**2), jnp.sum(seen))
    doubt = jnp.minimum(ratio(4 / (samples - 1), spread, 1), 1)
    smoothing = jnp.clip(doubt * deviation, -_MOST_SMOOTHING, _MOST_SMOOTHING)
    return jnp.where(seen, jnp.exp(centre + deviation - smoothing), 0).astype(pattern.dtype)
