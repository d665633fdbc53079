"""Secant steps on the tiled objective, whose one pass gives the gradient and the metric too."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model.low_rank._factors import Factor
from iadmmn_jax._model.low_rank._tiles import Sums, TiledTable, tiled_sums
from iadmmn_jax._stopping._goal import Goal, Residuals
from iadmmn_jax._util._trees import Blocks, Tree, only_if, ratio, shapes_of
from iadmmn_jax.methods._base import Check, Record

from ._gram_metric import GramMetric, Side
from ._secant import Findings, Iterate, Secant, Survey, Vector

_LEAST_SHARE = 1e-3  # in the metric, of one column's ridge over the first one's, and its inverse


class TiledSecant(Secant):
    """Each trial is surveyed, so a check makes no pass of its own."""

    period = 1
    patience = 200

    def __init__(self, model: Reduced, x: Blocks) -> None:
        self.table: TiledTable = model.traced.args
        sides = jax.make_jaxpr(model.h)(shapes_of(x))
        self.factors = [Factor.of(sides, x, axes) for axes in self.table.axes]
        super().__init__(model, x)

    def parts(self, x: Blocks) -> list[Array]:
        return [factor.take(x) for factor in self.factors]

    def assembled(self, parts: list[Array]) -> Blocks:
        return self.factors[1].put(self.factors[0].put(self.like, parts[0]), parts[1])

    def period_at(self, steps: Array) -> int:
        return 1

    def survey(self, x: Blocks, steps: Any = None) -> Survey:
        sides, pull_back = jax.vjp(self.model.h, x)
        sums = tiled_sums(sides, self.table)
        F, F_gradient = jax.value_and_grad(self.model.F)(x)
        gradient = self.pack(ot.add(F_gradient, pull_back((sums.left, sums.right))[0]))
        metric = GramMetric(self._side(0, x, sides[1].T, sums), self._side(1, x, sides[0], sums))
        diagonal, objective = self.joined([side.diagonal for side in metric]), F + sums.loss[0]
        height = size = jnp.abs(F) + jnp.abs(sums.loss[0])
        if not self.table.entry_loss.exponential:
            height = jnp.abs(F) + sums.loss[1] * ratio(sums.loss[1], jnp.sum(sums.rows[:, -1])) / 2
        return Survey(self.pack(x), objective, gradient, metric, diagonal, height, size)

    def _side(self, side: int, x: Blocks, other: Array, sums: Sums) -> Side:
        factor, moments = self.factors[side], (sums.rows, sums.columns)
        places = factor.jacobian(x).reaches[0].table.T  # of its unknowns among the side's columns
        rows, columns = (v.astype(other.dtype) for v in self.table.ridges_of(side, factor.width))
        shape = jnp.clip(ratio(columns, columns[0], 1), _LEAST_SHARE, 1 / _LEAST_SHARE)
        own, ridge = moments[side], columns[0] * rows[:, None]
        return Side.of(
            own[:, -1], own[:, :-1] @ places, ridge, shape, other @ places, moments[1 - side][:, -1]
        )

    def evaluated(self, point: Vector, last: Survey, short: Array) -> Survey:
        return self.survey(self.unpack(point))

    def check(self, iterate: Iterate, goal: Goal) -> Check[Findings]:
        survey = only_if(goal.steps == 0, self.survey, iterate.x, iterate.survey)
        return self.tested(iterate, Findings(iterate.x, survey), goal)

    def plain_step(self, survey: Survey, scale: Array) -> Any:
        move, finish_as_it_is = super().plain_step(survey, scale)

        def finish(further: Vector) -> Vector:
            damped = survey.metric.damped(self.split(ot.add(move, further)))
            return ot.add(survey.point, self.joined(damped))

        return move, finish if self.table.entry_loss.exponential else finish_as_it_is

    def finish(
        self, iterate: Iterate, record: Record, diverged: Array
    ) -> tuple[Blocks, Tree, Tree, Residuals]:
        """The true y and its multiplier are as large as the table."""
        return record.point, None, None, record.residuals
