"""The local quadratic model of the joint form of `Adaptive`: a matrix, or only its products."""

import abc
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve
from optax import tree as ot

from iadmmn_jax._model._curvature import (
    as_matrix,
    hessian_product,
    mean_curvatures,
)
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._trees import (
    Blocks,
    LinearMap,
    Tree,
    dot,
    eps_of,
    fill,
    probe_at,
    ratio,
    select,
    size,
    tmap,
    total,
    with_block,
)
from iadmmn_jax.methods.adaptive._evaluation import Evaluation
from iadmmn_jax.methods.adaptive._inner import polish, proximal_descent, truncated_cg

from . import _chords

_PROBES = 4  # for the first model; each later one adds one more
_SAMPLES = 8  # about how many of them the diagonal is averaged over


def is_small(model: Reduced, x: Blocks) -> bool:
    """Whether forming the Jacobian costs about as much as a run of conjugate gradients."""
    return size(x) <= 100 and size(x) * size(model.y_like) <= 30_000_000


class Memory(NamedTuple):
    """What a matrix-free model takes from the steps before it."""

    pattern: Blocks  # the diagonal's shape, averaged over the steps
    mistrust: Array  # the last model's error, over the decrease that it promised
    minimisers: Tree  # of the entries of G, or None
    chords: Array  # the share that W takes of the excess in G's chords

    @classmethod
    def initial(cls, model: Reduced, x: Blocks) -> "Memory":
        curved = model.G_elementwise and not model.G_quadratic
        minimisers = _chords.minimisers(model.G, model.y_like) if curved else None
        return cls(fill(x, 0), model.scalar(1), minimisers, model.scalar(1))


class Quadratic(Evaluation, abc.ABC):
    """The objective's smooth part around x, with Hessian  J'(W + beta) J + F'' [+ omega . h''].

    W is the curvature of G. The last term is there in a Newton step, and not in a Gauss-Newton one.
    """

    columns: Blocks  # squared column norms of J
    curvature: Blocks  # the diagonal of J'W J + |F''|
    bend: Blocks  # the size of the diagonal of omega . h''
    excess: Tree = None  # of G's chords over its curvature

    def __init__(self, model: Reduced, x: Blocks, memory: Memory | None = None) -> None:
        super().__init__(model, x)
        if model.G_elementwise:
            self.weights = self.G_diagonal
            if memory is not None and memory.minimisers is not None:
                entries = self.h, self.multiplier, self.weights, memory.minimisers
                self.excess = tmap(_chords.excess, *entries)
                self.weights = ot.add_scale(self.weights, memory.chords, self.excess)
            self.W: LinearMap = functools.partial(ot.mul, self.weights)
        else:
            self.W, noise = hessian_product(model.G, self.h), probe_at(self.h)
            self.weights = fill(self.h, jnp.abs(dot(noise, self.W(noise))) / dot(noise, noise))
        self.mean_weight = total(self.weights) / size(self.h)
        self.constrained = any(term is not None for term in model.terms)

    @abc.abstractmethod
    def minimise(
        self, beta: Array, newton: Array, damping: Blocks, steps: Blocks, stiffness: Array
    ) -> tuple[Blocks, Array, Array]:
        """The damped model's minimiser, the move's undamped curvature, and the new stiffness."""

    @abc.abstractmethod
    def _solve_free(self, system: LinearMap, right: Blocks, P: LinearMap, spread: Blocks) -> Blocks:
        """Solve the system of `polish`, whose inverse is roughly P diag(spread) P."""

    def _with_terms(
        self, damped: LinearMap, wanted: Blocks, stiffness: Array
    ) -> tuple[Blocks, Array]:
        model, x = self.model, self.x
        steps = tuple(model.steps_for(i, block) for i, block in enumerate(wanted))
        steps = tmap(lambda t, v: jnp.broadcast_to(t, v.shape), steps, x)
        point, stiffness = proximal_descent(
            damped,
            self.gradient,
            x,
            model.prox_all,
            steps,
            stiffness=stiffness,
            limit=30,
            reduction=0.03,
        )
        lengths = ot.scale(1 / stiffness, steps)
        point = polish(
            damped,
            ot.add(self.gradient, damped(ot.sub(point, x))),
            point,
            model.f,
            lambda v: model.prox_all(v, lengths),
            lengths,
            functools.partial(self._solve_free, spread=ot.div(wanted, lengths)),
        )
        return point, stiffness


class Dense(Quadratic):
    def __init__(self, model: Reduced, x: Blocks) -> None:
        super().__init__(model, x)
        self.flat, self.unravel = ravel_pytree(x)
        units = jax.vmap(self.unravel)(jnp.eye(self.flat.size, dtype=self.flat.dtype))

        def lagrangian_gradient(point: Blocks) -> tuple[Tree, Array]:
            h, pull_back = jax.vjp(model.h, point)
            # JAX cannot differentiate a linear solve inside h whose right side has no tangent.
            return h, _flat(pull_back(ot.add_scale(self.multiplier, 0.0, h))[0])

        images, second = jax.vmap(lambda u: jax.jvp(lagrangian_gradient, (x,), (u,))[1])(units)
        self.second = jnp.where(jnp.isfinite(second), second, 0)
        self.rows = jax.vmap(_flat)(images)
        self.weighted = jax.vmap(lambda image: _flat(self.W(image)))(images)
        self.F_hessian = as_matrix(hessian_product(model.F, x), x)
        diagonal = jnp.abs(jnp.sum(self.rows * self.weighted, 1))
        self.columns = self.unravel(jnp.sum(self.rows**2, 1))
        self.curvature = self.unravel(diagonal + jnp.abs(jnp.diagonal(self.F_hessian)))
        self.bend = self.unravel(jnp.abs(jnp.diagonal(self.second)))

    def minimise(
        self, beta: Array, newton: Array, damping: Blocks, steps: Blocks, stiffness: Array
    ) -> tuple[Blocks, Array, Array]:
        hessian = (self.weighted + beta * self.rows) @ self.rows.T + self.F_hessian
        hessian += jnp.where(newton, self.second, 0)
        damped = hessian + jnp.diag(_flat(damping))
        if self.constrained:
            blocks, stiffness = self._with_terms(
                lambda move: self.unravel(damped @ _flat(move)), steps, stiffness
            )
            point = _flat(blocks)
        else:
            point = self.flat - _solve(damped, _flat(self.gradient))
        move = point - self.flat
        return self.unravel(point), move @ hessian @ move, stiffness

    def _solve_free(self, system: LinearMap, right: Blocks, P: LinearMap, spread: Blocks) -> Blocks:
        matrix = as_matrix(system, right)
        ridge = len(matrix) * eps_of(right) * (jnp.diagonal(matrix) + (jnp.diagonal(matrix) <= 0))
        return self.unravel(_solve(matrix + jnp.diag(ridge), _flat(right)))


def _flat(tree: Tree) -> Array:
    return ravel_pytree(tree)[0]


def _solve(matrix: Array, right: Array) -> Array:
    """NaN where the matrix is not positive definite, which rejects the step."""
    scale = lax.rsqrt(jnp.diagonal(matrix))
    factor = lax.linalg.cholesky(matrix * scale * scale[:, None], symmetrize_input=False)
    return scale * cho_solve((factor, True), scale * right)


class MatrixFree(Quadratic):
    """Estimates the diagonal from random products."""

    def __init__(
        self, model: Reduced, x: Blocks, memory: Memory, count: Array, bend: Array
    ) -> None:
        super().__init__(model, x, memory)
        self.memory, pattern = memory, memory.pattern
        probes = jnp.where(count == 0, _PROBES, 1)
        samples = jnp.minimum(_PROBES + count, _SAMPLES).astype(model.dtype)
        each = 1 / probes.astype(model.dtype)

        def sample(k: Array, sums: Blocks) -> Blocks:
            columns = self.sample_columns(self.weights, self.mean_weight, count * _PROBES + k)
            return ot.add_scale(sums, each, columns)

        fresh = lax.fori_loop(0, probes, sample, fill(x, 0))
        share = 1 / (each * samples)
        self.pattern = tmap(
            lambda old, new: old + share * (ratio(new, jnp.mean(new)) - old), pattern, fresh
        )
        self.columns = tmap(
            lambda new, shape: jnp.mean(new) * _denoised(shape, samples),
            fresh,
            self.pattern,
        )
        if model.original.coupling.wide:  # a projection, whose columns are all alike
            self.columns = with_block(self.columns, len(x) - 1, fill(x[-1], 1))
        F_curvature = mean_curvatures(model.F, x)
        self.curvature = tmap(lambda c, k: self.mean_weight * c + k, self.columns, F_curvature)
        self.bend = fill(x, bend)
        # There is no point in minimising the model more closely than it predicts.
        self.patience = 2 + 3 / (1 + 10 * memory.mistrust)

    def minimise(
        self, beta: Array, newton: Array, damping: Blocks, steps: Blocks, stiffness: Array
    ) -> tuple[Blocks, Array, Array]:
        model, x = self.model, self.x
        carried = select(newton, self.multiplier, fill(self.multiplier, 0))

        def model_gradient(point: Blocks) -> Blocks:
            h, pull_back = jax.vjp(model.h, point)
            shift = ot.sub(h, lax.stop_gradient(h))
            weighted = ot.add_scale(ot.add(carried, self.W(shift)), beta, shift)
            return ot.add(pull_back(weighted)[0], jax.grad(model.F)(point))

        hessian = jax.linearize(model_gradient, x)[1]

        def damped(move: Blocks) -> Blocks:
            return ot.add(hessian(move), ot.mul(damping, move))

        if self.constrained:
            point, stiffness = self._with_terms(damped, steps, stiffness)
            move = ot.sub(point, x)
            return point, dot(move, hessian(move)), stiffness
        move = truncated_cg(damped, self.gradient, functools.partial(ot.mul, steps), self.patience)
        # A conjugate-gradient iterate minimises the damped model along itself.
        curvature = -dot(self.gradient, move) - dot(move, ot.mul(damping, move))
        return ot.add(x, move), curvature, stiffness

    def remember(self, quality: Array, shift: Tree, surprise: Array, informed: Array) -> Memory:
        """After a trial that moved h by `shift`, along which G curved by `surprise` more than W."""
        chords = self.memory.chords
        if self.excess is not None:
            needed = chords + ratio(surprise, dot(shift, ot.mul(self.excess, shift)))
            chords = jnp.clip(jnp.where(informed & ~jnp.isnan(needed), needed, 0), 0.7 * chords, 1)
        mistrust = jnp.where(informed, jnp.fmin(jnp.abs(1 - quality), 1), 0)
        return Memory(self.pattern, mistrust, self.memory.minimisers, chords)

    def _solve_free(self, system: LinearMap, right: Blocks, P: LinearMap, spread: Blocks) -> Blocks:
        # The proximal steps have taken the quick gains, so the rest needs more patience.
        return truncated_cg(
            system, ot.scale(-1, right), lambda r: P(ot.mul(spread, P(r))), patience=50
        )


def _denoised(pattern: Array, samples: Array) -> Array:
    """Shrink the logarithms to their mean, as far as sampling noise explains their spread."""
    seen = pattern > 0
    logs = jnp.log(jnp.where(seen, pattern, 1))
    centre = ratio(jnp.sum(logs), jnp.sum(seen))
    deviation = jnp.where(seen, logs - centre, 0)
    spread = ratio(jnp.sum(deviation**2), jnp.sum(seen))
    trust = jnp.maximum(1 - ratio(4 / (samples - 1), spread, 1), 0)
    return jnp.exp(centre + trust * deviation).astype(pattern.dtype)
