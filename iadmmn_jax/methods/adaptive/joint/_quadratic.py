"""The local quadratic model of the joint form: what a matrix and its products have in common."""

import abc
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._curvature import hessian_product, row_reach
from iadmmn_jax._model._model import Magnified, Reduced
from iadmmn_jax._model._stationarity import Scales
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
    total,
)
from iadmmn_jax.methods.adaptive._evaluation import Evaluation
from iadmmn_jax.methods.adaptive._inner import proximal_descent

from . import _chords
from ._active_set import ActiveSet, FreeSolver

_PROXIMAL_STEPS, _PROXIMAL_REDUCTION = 30, 0.03  # enough to find the active set
_THOROUGH_ROUNDS = 8  # of the active set method, which can cycle


def is_small(model: Reduced, x: Blocks) -> bool:
    """Whether forming the Jacobian costs about as much as a run of conjugate gradients."""
    unknowns, rows = size(x), size(model.y_like)
    return (
        unknowns * rows <= 30_000_000 if unknowns <= 100 else unknowns**2 * (unknowns + rows) <= 2e7
    )


class Hessian(NamedTuple):
    """Which Hessian the model takes:  J'(W + chords E + beta omega^2) J + F'' [+ omega . h''].

    W is the curvature of G, and E is the excess of its chords over that. The
    factor omega^2 gives beta the units of each row.
    """

    beta: Array  # curvature that G showed over recent steps, beyond the rest
    chords: Array
    newton: Array  # whether the last term is there

    @classmethod
    def exact(cls, model: Reduced) -> "Hessian":
        return cls(model.scalar(0), model.scalar(0), jnp.bool_(True))


class Subproblem(NamedTuple):
    hessian: Hessian
    damping: Blocks  # added to its diagonal
    steps: Blocks  # the inverse of that diagonal
    stiffness: Array  # of the inner proximal steps
    thorough: Array  # whether the minimum is wanted, and not just a good step
    negligible: Array  # if so, the decrease that the stopping test may excuse; else 0


class Step(NamedTuple):
    point: Blocks
    curvature: Array  # of the undamped model, along the move
    stiffness: Array
    withheld: Any = 0.0  # the decrease that the terms f_i may have kept this step from finding


class Quadratic(Evaluation, abc.ABC):
    """The objective's smooth part around x."""

    active_set_rounds: int  # in a usual step
    model: Magnified
    curvature: Blocks  # the diagonal of the Gauss-Newton matrix
    bend: Blocks  # the size of the diagonal of omega . h''

    def __init__(self, model: Magnified, x: Blocks, minimisers: Tree) -> None:
        super().__init__(model, x)
        self.f, self.excess = model.f(x), fill(self.h, 0)
        self.constrained = any(term is not None for term in model.terms)
        if model.G_elementwise:
            self.diagonal = self.G_diagonal
        else:
            self.diagonal, self.G_hessian = fill(self.h, 0), hessian_product(model.G, self.h)
        if minimisers is not None:
            self.excess = tmap(_chords.excess, self.h, self.multiplier, self.diagonal, minimisers)
        if model.G_elementwise:  # the value of a tiny G underflows before its slope does
            squares = total(tmap(lambda w, d: w * ratio(w, d), self.multiplier, self.diagonal))
            lost = (model.factor > 1) & model.G_quadratic
            self.G = jnp.where(lost, jnp.maximum(self.G, squares / 2), self.G)

    def weights(self, hessian: Hessian) -> Tree:
        """The diagonal part of the matrix between J' and J."""

        def entry(curvature: Array, excess: Array, slope: Array) -> Array:
            return curvature + hessian.chords * excess + hessian.beta * slope * slope

        return tmap(entry, self.diagonal, self.excess, self.multiplier)

    def W(self, hessian: Hessian, shift: Tree) -> Tree:
        """That whole matrix, times a change in h."""
        product = ot.mul(self.weights(hessian), shift)
        return product if self.model.G_elementwise else ot.add(product, self.G_hessian(shift))

    def mean_weight(self, hessian: Hessian) -> Array:
        """The penalty as one number, for the history."""
        signs = tmap(jnp.sign, probe_at(self.h))
        return jnp.abs(dot(signs, self.W(hessian, signs))) / size(signs)

    @functools.cached_property
    def natural_beta(self) -> Array:
        """That at which each row is the parabola with its slope, and its share of G as height."""
        return ratio(size(self.h) / 2, jnp.abs(self.G))

    def first_beta(self) -> Array:
        """What the rows' own curvature lacks of that, on average."""
        if self.model.G_quadratic:
            return self.model.scalar(0)

        def lack(curvature: Array, excess: Array, slope: Array) -> Array:
            return jnp.maximum(1 - ratio(curvature + excess, self.natural_beta * slope**2, 1), 0)

        lacks = tmap(lack, self.diagonal, self.excess, self.multiplier)
        return self.natural_beta * total(lacks) / size(self.h)

    def predicted_decrease(self, step: Step) -> Array:
        slope = dot(self.gradient, ot.sub(step.point, self.x))
        return -(slope + step.curvature / 2 + (self.model.f(step.point) - self.f))

    @abc.abstractmethod
    def estimate_diagonal(self, hessian: Hessian, memory: Any, count: Array) -> Any:
        """Set `curvature` and `bend`, and return what to remember of them."""

    @abc.abstractmethod
    def scales(self, curvature: Blocks, steps: Blocks) -> Scales:
        """What the stopping test compares the gradient with."""

    def reach(self) -> Tree:
        """|J| |x|: how far each row would move if x changed by its own size."""
        return row_reach(self.model.h, self.x, self.x)

    @abc.abstractmethod
    def minimise(self, problem: Subproblem, mistrust: Array) -> Step:
        """The damped model's minimiser. `mistrust` is the last model's relative error."""

    def _with_terms(self, hessian: LinearMap, problem: Subproblem, solve_free: FreeSolver) -> Step:
        model, x = self.model, self.x
        steps = tuple(model.steps_for(i, block) for i, block in enumerate(problem.steps))
        steps = tmap(lambda t, v: jnp.broadcast_to(t, v.shape), steps, x)

        def damped(move: Blocks) -> Blocks:
            return ot.add(hessian(move), ot.mul(problem.damping, move))

        point, stiffness = proximal_descent(
            damped,
            self.gradient,
            x,
            model.prox_all,
            steps,
            stiffness=problem.stiffness,
            limit=_PROXIMAL_STEPS,
            reduction=_PROXIMAL_REDUCTION,
        )
        lengths = ot.scale(1 / stiffness, steps)
        gradient = ot.add(self.gradient, damped(ot.sub(point, x)))
        rounds = jnp.where(problem.thorough, _THOROUGH_ROUNDS, self.active_set_rounds)
        point, withheld = ActiveSet(model, damped, gradient, point, lengths).minimise(
            solve_free, rounds
        )
        move = ot.sub(point, x)
        return Step(point, dot(move, hessian(move)), stiffness, withheld)
