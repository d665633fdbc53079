"""Secant steps on a low-rank model, in its row metric.

With terms, the step in the metric becomes a proximal one, and the secants are those of the gradient
with the terms' subgradients in it. An entry that its term holds then stays where it is.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local.solvers._proximal_descent import bounded_descent
from iadmmn_jax._model.low_rank._factors import Factor
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._stopping._gradient import with_subgradient
from iadmmn_jax._util._trees import Blocks, cheap_if, dot, eps_of, ratio, size
from iadmmn_jax.methods.adaptive.secant._local import Local
from iadmmn_jax.methods.adaptive.secant._secant import Search, Secant, Survey, Vector

from ._balance import balanced, has_gauge
from ._row_metric import Correlated, Rotated, RowMetric

PROXIMAL_STEPS = 10  # on a factor with a term; more would solve a model that is about to change
# Where G has a pole at 0, an entry keeps this share of itself in a step. One row that reached the
# pole would have the whole step refused.
_KEPT = 0.5


class RowSecant(Secant):
    def __init__(self, view: LowRank, x: Blocks, form: str) -> None:
        self.view, self.form = view, form
        super().__init__(view.given, x)

    def parts(self, x: Blocks) -> list[Array]:
        return [factor.take(x) for factor in self.view.factors]

    def assembled(self, parts: list[Array]) -> Blocks:
        return self.view.assembled(parts)

    def survey(self, x: Blocks, steps: Array) -> Survey:
        view, local = self.view, Local(self.view.model, x, self.pack)
        jacobians, ridges = [f.jacobian(x) for f in view.factors], self.split(local.ridge)

        def metric(factor: Factor, jacobian: Any, ridge: Array) -> tuple[Any, Array]:
            if not view.terms(factor):
                return Rotated.of(jacobian, local.weights, ridge, local.misfit)
            own, diagonal = Correlated.of(jacobian, local.weights, ridge)
            return own, view.for_terms(factor, diagonal)

        metrics, diagonal = zip(*map(metric, view.factors, jacobians, ridges), strict=True)
        return self.surveyed(x, local, RowMetric(metrics), self.joined(diagonal))

    def leap(self, x: Blocks) -> Blocks:
        return balanced(self.view, x) if has_gauge(self.view) else x

    def evaluated(self, point: Vector, last: Survey, short: Array) -> Survey:
        """The factors' own products take the biases with them, where autodiff needs more passes."""
        view, model, x = self.view, self.view.model, self.unpack(point)
        if view.listed:  # the tables do not know what a gather does with padding
            h, pull_back = jax.vjp(model.h, x)
            of_G = self.pack(pull_back(jax.grad(model.G)(h))[0])
        else:
            slope = jax.grad(model.G)(h := view.h(x))
            of_G = self.joined([factor.jacobian(x).pull(slope) for factor in view.factors])
        gradient = ot.add(self.pack(jax.grad(model.F)(x)), of_G)

        def value(at: Any) -> Array:
            return model.F(at[0]) + model.f(at[0]) + model.G(at[1])

        if self._slopes_suffice:
            objective = cheap_if(~short, value, (x, h), last.objective)
        else:
            objective = value((x, h))
        return last._replace(point=point, objective=objective, gradient=gradient)

    @functools.cached_property
    def _slopes_suffice(self) -> bool:
        """Whether no short step can leave the objective's domain, or jump in a term."""
        model = self.view.model
        return model.F_is_centred_ridge(self.like) and not (
            model.has_terms or self.view.growth.pole
        )

    def fixed_point_steps(self, survey: Survey, search: Search) -> Vector:
        """A term that is not convex leaves x alone only at the lengths that the steps take."""
        natural = super().fixed_point_steps(survey, search)
        if self.model.terms_convex:
            return natural
        steps, share = list(self.split(natural)), jnp.minimum(search.scale * search.length, 1)
        for k, factor in enumerate(self.view.factors):
            if not all(term.convex for term in self.view.terms(factor)):
                steps[k] = share * self._safe_steps(k, survey)
        return self.joined(steps)

    def _safe_steps(self, k: int, survey: Survey) -> Array:
        bound = self.view.for_terms(self.view.factors[k], survey.metric.factors[k].bound())
        return ratio(1, bound, 1)

    def slope(self, survey: Survey, search: Search) -> Vector:
        if not self.model.has_terms:
            return survey.gradient
        vectors = survey.point, survey.gradient, self.fixed_point_steps(survey, search)
        return self.pack(with_subgradient(self.model, *map(self.unpack, vectors)))

    def energy(self, survey: Survey, slope: Vector) -> Array:
        """A term that is not separable holds no single entries, so it has the diagonal alone."""
        parts = self.view.factors, survey.metric.factors, *map(self.split, (slope, survey.diagonal))
        moves = [
            own.solve(g) if all(t.separable for t in self.view.terms(f)) else ratio(g, d)
            for f, own, g, d in zip(*parts, strict=True)
        ]
        return dot(slope, self.joined(moves))

    def plain_step(self, survey: Survey, scale: Array) -> Any:
        if not self.model.has_terms:
            return super().plain_step(survey, scale)
        each = (self._in_factor(k, survey, scale) for k in range(len(self.view.factors)))
        moves, finishes = zip(*each, strict=True)

        def finish(further: Vector) -> Vector:
            return self.joined([f(v) for f, v in zip(finishes, self.split(further), strict=True)])

        return self.joined(moves), finish

    def _in_factor(self, k: int, survey: Survey, scale: Array) -> Any:
        factor, own = self.view.factors[k], survey.metric.factors[k]
        block, gradient = (self.split(vector)[k] for vector in (survey.point, survey.gradient))
        if not (terms := self.view.terms(factor)):
            move = -scale * own.solve(gradient)
            return move, lambda further: block + (move + further)
        steps = self._safe_steps(k, survey)
        careful = self.view.growth.pole and all(term.convex for term in terms)
        separable = all(term.separable for term in terms)
        negligible = eps_of(block) * survey.height / size(survey.point)
        least = jnp.where(block * block > negligible * steps, _KEPT * jnp.abs(block), 0)

        def prox(point: Array, steps: Array = steps) -> Array:
            point = self.view.prox(factor, point, scale * steps)
            if careful and separable:
                return jnp.where(jnp.abs(point) < least, _KEPT * block, point)
            return point + _KEPT * (block - point) if careful else point

        aim = bounded_descent(own.times, scale * gradient, block, prox, steps, PROXIMAL_STEPS)
        return prox(aim) - block, lambda further: prox(aim + further)
