"""The local quadratic model: what a matrix and its products have in common."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._convexity import is_convex_at
from iadmmn_jax._model._curvature import gradient_and_diagonal, hessian_product
from iadmmn_jax._model._diagonals import row_reach
from iadmmn_jax._model._magnitudes import Magnitudes, magnitudes_at
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._conjugate_gradients import Negligible
from iadmmn_jax._util._trees import (
    Blocks,
    LinearMap,
    Tree,
    dot,
    fill,
    probe_at,
    ratio,
    size,
    tmap,
)

from . import _irls
from ._evaluation import Evaluation, PullBack
from ._scales import Scales
from ._underflow import Magnified
from .solvers._active_set import ActiveSet, FreeSolver
from .solvers._proximal_descent import proximal_descent

_FLAT_SHARE = 1e-3  # of the objective, which a step along an entry with no curvature may gain
_PROXIMAL_STEPS, _PROXIMAL_REDUCTION = 30, 0.03  # enough to find the active set
_UNDAMPED_ROUNDS = 8  # of the active set method, which can cycle


class Hessian(NamedTuple):
    """Which Hessian the model takes:  J'(W + irls E) J + F'' [+ omega . h''].

    W is the curvature of G, and E is the excess of its IRLS weights over that.
    """

    irls: Array
    newton: Array  # whether the last term is there


class Memory(NamedTuple):
    """What one local model passes on to the next."""

    minimisers: Tree  # of the entries of G, for its IRLS weights; or None
    diagonals: Any  # running estimates, where there is no matrix; or None
    models: Array  # built so far
    factor: Array  # of the `Magnified` problem that the diagonals belong to

    def passed_to(self, model: Magnified) -> "Memory":
        diagonals = self.diagonals and self.diagonals.rescaled(model.factor / self.factor)
        return Memory(self.minimisers, diagonals, self.models + 1, model.factor)


class Subproblem(NamedTuple):
    hessian: Hessian
    damping: Blocks  # added to its diagonal
    steps: Blocks  # the inverse of that diagonal
    undamped: Array  # whether the minimum is wanted, and not just a good step
    negligible: Negligible  # 0, unless it is


class Step(NamedTuple):
    point: Blocks
    curvature: Array  # of the undamped model, along the move
    lipschitz: Any = 1.0  # the inner proximal steps were `Subproblem.steps` over this
    withheld: Any = 0.0  # the decrease that the terms f_i may have kept this step from finding


def stand_in(diagonal: Blocks, gradient: Blocks, objective: Array) -> Blocks:
    """The diagonal, in which an entry with no curvature gets one that has its units."""

    def entry(d: Array, g: Array) -> Array:
        own = g * ratio(g, _FLAT_SHARE * objective)
        return jnp.where(d > 0, d, jnp.where((own > 0) & jnp.isfinite(own), own, 1))

    return tmap(entry, diagonal, gradient)


class Quadratic(Evaluation, abc.ABC):
    """The objective's smooth part around x."""

    is_matrix: bool  # so that `minimise` is exact, and costs little more than the model itself
    active_set_rounds: int  # in a damped step
    model: Magnified
    gauss_newton: Blocks  # the diagonal of the Gauss-Newton matrix
    second_order: Blocks  # the size of the diagonal of omega . h''

    def __init__(
        self, plain: Reduced, x: Blocks, hessian: Hessian, memory: Memory, curvature: Any = 0.0
    ) -> None:
        """`curvature` is the most that earlier models had."""

        def magnified(h: Tree) -> Magnified:
            return Magnified(plain, x, h, memory.factor, curvature)

        self.plain = plain
        h, pull_back = self._differentiate(plain, x, magnified)
        super().__init__(model := magnified(h), x, h, pull_back)
        self.memory, minimisers = memory.passed_to(model), memory.minimisers
        self.f, self.constrained = model.f(x), model.has_terms
        self.G_curvatures = self.G_weights = self.excess = fill(self.h, 0)
        if model.G_elementwise:
            self.G_curvatures = gradient_and_diagonal(model.G, self.h)[1]
            self.G_weights = tmap(lambda d: jnp.maximum(d, 0), self.G_curvatures)
        else:
            self.G_hessian = hessian_product(model.G, self.h)
        self.G = model.recovered_G(self, self.G_weights)
        if minimisers is not None:
            self.excess = tmap(_irls.excess, self.h, self.multiplier, self.G_weights, minimisers)
        self._set_diagonals(hessian)

    def _differentiate(
        self, plain: Reduced, x: Blocks, magnified: Callable[[Tree], Magnified]
    ) -> tuple[Tree, PullBack]:
        """The one evaluation of h. `magnified` gives the model that goes with its value."""
        return jax.vjp(plain.h, x)

    @abc.abstractmethod
    def _set_diagonals(self, hessian: Hessian) -> None:
        """Set `gauss_newton` and `second_order`."""

    @classmethod
    def first_memory(cls, model: Reduced, x: Blocks) -> Memory:
        return Memory(_irls.minimisers_for(model), None, jnp.int32(0), model.scalar(1))

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.F, self.f, self.G

    @property
    def objective(self) -> Array:
        return self.F + self.f + self.G

    @functools.cached_property
    def magnitudes(self) -> Magnitudes:
        return magnitudes_at(self.model, self.x, self.h, self.parts)

    def diagonal(self, hessian: Hessian) -> Blocks:
        share = hessian.newton.astype(self.model.dtype)
        return ot.add_scale(self.gauss_newton, share, self.second_order)

    @functools.cached_property
    def metric(self) -> Blocks:
        """A positive stand-in for the whole Hessian's diagonal."""
        return self.positive(ot.add(self.gauss_newton, self.second_order))

    def positive(self, diagonal: Blocks) -> Blocks:
        return stand_in(diagonal, self.gradient, self.magnitudes.size)

    def is_convex(self, wanted: Array) -> Any:
        """Whether the objective is proved so around x, which is then a minimum if stationary."""
        return is_convex_at(self.plain, self.x)

    def weights(self, hessian: Hessian) -> Tree:
        """The diagonal part of the matrix between J' and J."""
        return ot.add_scale(self.G_weights, hessian.irls, self.excess)

    def W(self, hessian: Hessian, shift: Tree) -> Tree:
        """That whole matrix, times a change in h."""
        product = ot.mul(self.weights(hessian), shift)
        return product if self.model.G_elementwise else ot.add(product, self.G_hessian(shift))

    def mean_weight(self, hessian: Hessian) -> Array:
        """The penalty as one number, for the history."""
        signs = tmap(jnp.sign, probe_at(self.h))
        return jnp.abs(dot(signs, self.W(hessian, signs))) / size(signs)

    def predicted_decrease(self, step: Step) -> Array:
        slope = dot(self.gradient, ot.sub(step.point, self.x))
        return -(slope + step.curvature / 2 + (self.model.f(step.point) - self.f))

    @staticmethod
    @abc.abstractmethod
    def least_damping(like: Tree) -> float:
        """That of an undamped step, over the diagonal."""

    @abc.abstractmethod
    def scales(self, curvature: Blocks, steps: Blocks) -> Scales:
        """What the stopping test compares the gradient with."""

    def reach(self, sizes: Blocks) -> Tree:
        """|J| |sizes|: how far each row would move if x changed by that much."""
        return row_reach(self.model.h, self.x, sizes)

    @abc.abstractmethod
    def minimise(self, problem: Subproblem, mistrust: Array) -> Step:
        """The damped model's minimiser. `mistrust` is the last model's relative error."""

    def _with_terms(self, hessian: LinearMap, problem: Subproblem, solve_free: FreeSolver) -> Step:
        model, x = self.model, self.x
        steps = tuple(model.steps_for(i, block) for i, block in enumerate(problem.steps))
        steps = tmap(lambda t, v: jnp.broadcast_to(t, v.shape), steps, x)

        def damped(move: Blocks) -> Blocks:
            return ot.add(hessian(move), ot.mul(problem.damping, move))

        point, lipschitz = proximal_descent(
            damped,
            self.gradient,
            x,
            model.prox_all,
            steps,
            limit=_PROXIMAL_STEPS,
            reduction=_PROXIMAL_REDUCTION,
        )
        lengths = ot.scale(1 / lipschitz, steps)
        gradient = ot.add(self.gradient, damped(ot.sub(point, x)))
        rounds = jnp.where(problem.undamped, _UNDAMPED_ROUNDS, self.active_set_rounds)
        point, withheld = ActiveSet(model, damped, gradient, point, lengths).minimise(
            solve_free, rounds
        )
        move = ot.sub(point, x)
        return Step(point, dot(move, hessian(move)), lipschitz, withheld)
