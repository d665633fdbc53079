"""Secant steps on the tiled objective, whose one pass gives the gradient and the metric too."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Model, Reduced, TracedProblem
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._stopping._goal import Goal
from iadmmn_jax._util._trees import Blocks, only_if, ratio
from iadmmn_jax.methods._base import Check
from iadmmn_jax.methods._method import Method
from iadmmn_jax.methods.adaptive.secant._secant import Findings, Iterate, Secant, Survey, Vector

from ._gram_metric import GramMetric, Side
from ._sums import tiled_sums

_MOST_BIAS_SHARE = 1e3  # in the metric, of the biases' ridge over the factors', and its inverse


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tiled(Method):
    """The method for the estimator's problem on `Tiles`, whose h gives the two sides."""

    def _inspect(self, problem: Problem, traced: TracedProblem, x: Blocks) -> TracedProblem:
        return traced

    def _iteration(self, model: Model, x: Blocks, recording: bool) -> Secant:
        return TiledSecant(Reduced(model), x)


class TiledSecant(Secant):
    """Each trial is surveyed, so a check makes no pass of its own."""

    period = 1
    patience = 200

    def period_at(self, steps: Array) -> int:
        return 1

    def survey(self, x: Blocks, steps: Any = None) -> Survey:
        data = self.model.traced.args
        (left, right), pull_back = jax.vjp(self.model.h, x)
        sums = tiled_sums(left, right, data.labels, data.c)
        F, F_gradient = jax.value_and_grad(self.model.F)(x)
        gradient = self.pack(ot.add(F_gradient, pull_back((sums.left, sums.right))[0]))
        side = functools.partial(_side_metric, data, (sums.rows, sums.columns))
        metric, objective = GramMetric(side(0, x[1].T), side(1, x[0])), F + sums.loss
        diagonal = self.pack(metric.diagonal)
        return Survey(self.pack(x), objective, gradient, metric, diagonal, objective, objective)

    def evaluated(self, point: Vector, last: Survey, short: Array) -> Survey:
        return self.survey(self.unpack(point))

    def check(self, iterate: Iterate, goal: Goal) -> Check[Findings]:
        survey = only_if(goal.steps == 0, self.survey, iterate.x, iterate.survey)
        return self.tested(iterate, Findings(iterate.x, survey), goal)

    def plain_step(self, survey: Survey, scale: Array) -> Any:
        move = super().plain_step(survey, scale)[0]

        def finish(further: Vector) -> Vector:
            damped = survey.metric.damped(self.split(ot.add(move, further)))
            return ot.add(survey.point, self.joined(damped))

        return move, finish


def _side_metric(data: Any, moments: Any, axis: int, other: Array) -> Side:
    strength, scales = (data.lambda_d, data.lambda_t)[axis], data.ridges[axis]
    ridge, shape = strength * scales, jnp.ones(other.shape[1], other.dtype)
    if (graph := (data.row_graph, data.column_graph)[axis]) is not None:
        ridge += graph.weights.sum(1)
    masses, sums = [part[:, -1] for part in moments], moments[axis][:, : len(shape)]
    if data.ridges.of_biases is not None:
        sums = sums.at[:, -1].set(masses[axis])
        share = ratio(data.ridges.of_biases[axis], strength, 1)
        shape = shape.at[-1].set(jnp.clip(share, 1 / _MOST_BIAS_SHARE, _MOST_BIAS_SHARE))
        other = other.at[:, -1].set(1)
    return Side.of(masses[axis], sums, ridge[:, None], shape, other, masses[1 - axis])
