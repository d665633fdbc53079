"""Over-relaxed ADMM, for a large problem with an affine h, quadratic F and G, and convex terms.

It splits z from y = h(x). The x step takes a few conjugate-gradient iterations on the augmented
Lagrangian, or with terms f_i one proximal step on a bound of it. The z step is g's proximal map.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._curvature import (
    hessian_product,
    power_iteration,
    push_forward,
    row_reach,
    unit_probe,
)
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model._stationarity import (
    Goal,
    dual_norm,
    pooled_extent,
    pooled_scales,
    relative,
)
from iadmmn_jax._model._y_terms import Envelope
from iadmmn_jax._tracing._structure import degree
from iadmmn_jax._util._trees import (
    Blocks,
    LinearMap,
    Tree,
    all_finite,
    dot,
    eps_of,
    fill,
    largest,
    norm,
    probe,
    ratio,
    size,
    tmap,
    when,
)
from iadmmn_jax.methods._base import Assessment, Record
from iadmmn_jax.methods.adaptive._feasible import magnitude
from iadmmn_jax.methods.adaptive.joint._joint import Referee
from iadmmn_jax.methods.adaptive.joint._quadratic import is_small
from iadmmn_jax.prox import Term

from ._constrained import Constrained, Point, Violations, row_errors, row_weight
from ._penalties import first_penalty, mean

_RELAXATION = 1.6  # OSQP's default
_CG_STEPS = 2  # each x step starts from the last, so a few keep up with the multiplier
_SWEEPS, _MARGIN = 20, 1.05  # of the power iteration, and on its lower estimate
_MOST_CHANGE = 100  # of the penalty at one check
_SHARE_OF_X = 0.1  # its bound overstates how far a smooth change of x moves the rows
_SETTLING = 100  # steps over which the penalty's changes halve; they must die out for convergence


def applies(model: Reduced, x: Blocks) -> bool:
    assert model.bound.g is not None
    convex = model.bound.g.convex and all(term is None or term.convex for term in model.terms)
    if is_small(model, x) or not convex or model.bound.even_curvature is False:
        return False
    return degree(model.h, x).high <= 1 and degree(model.smooth, x, norms=True).high <= 2


class Iterate(NamedTuple):
    x: Blocks
    z: Tree
    multiplier: Tree
    rho: Array  # the penalty is this times `weights`
    weights: Tree  # one number for each array of y
    smooth_bound: Blocks  # one number for each array of x; it bounds the Hessian of F and G
    rows_bound: Blocks  # the same for J' diag(weights) J
    marked: tuple[Blocks, Tree, Tree]  # x, z and the multiplier at the last check
    seen: Tree
    violations: Violations
    cost: Array

    @property
    def penalty(self) -> Tree:
        return tmap(lambda w, v: jnp.broadcast_to(self.rho * w, v.shape), self.weights, self.z)

    @property
    def curvature(self) -> Blocks:
        bound = ot.add_scale(self.smooth_bound, self.rho, self.rows_bound)
        return tmap(lambda d, v: jnp.broadcast_to(jnp.where(d > 0, d, 1), v.shape), bound, self.x)


class Splitting(Constrained):
    period = 10
    patience = 50

    @property
    def _linearised(self) -> bool:
        return any(term is not None for term in self.model.terms)

    def _held(self, y: Tree) -> Tree:
        """y in the parts that have a term, and 0 in the others."""
        return self.g.replace(lambda _, zero, part: part, fill(y, 0), y)

    def _penalty_product(self, x: Blocks, weights: Tree) -> LinearMap:
        forward, backward = push_forward(self.model.h, x), jax.vjp(self.model.h, x)[1]
        return lambda move: backward(self._held(ot.mul(weights, forward(move))))[0]

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        model, x = self.model, self.first_point(x, y)
        rows = model.h(x)
        penalty, cost = first_penalty(model, self.g, x)
        typical = tmap(lambda rho: jnp.exp(jnp.mean(jnp.log(rho))), penalty)
        weights = self.g.allowed(typical, mean)
        multiplier = self.first_multiplier(rows, multiplier)
        penalty = tmap(lambda w, v: jnp.broadcast_to(w, v.shape), weights, rows)
        z, multiplier = Envelope(self.g, multiplier, penalty).split(rows)
        return Iterate(
            x=x,
            z=z,
            multiplier=multiplier,
            rho=model.scalar(1),
            weights=weights,
            smooth_bound=_bound(hessian_product(model.smooth, ot.add(x, probe(x))), x),
            rows_bound=_bound(self._penalty_product(x, weights), x),
            marked=(x, z, multiplier),
            seen=fill(rows, 0),
            violations=Violations.none(model),
            cost=cost,
        )

    def advance(self, iterate: Iterate, steps: Array) -> Iterate:
        model, x, penalty = self.model, iterate.x, iterate.penalty
        y, pull_back = jax.vjp(model.h, x)
        pull = self._held(ot.add(iterate.multiplier, ot.mul(penalty, ot.sub(y, iterate.z))))
        slope, smooth = jax.linearize(jax.grad(model.smooth), x)
        gradient = ot.add(slope, pull_back(pull)[0])
        lengths = tmap(jnp.reciprocal, iterate.curvature)
        if self._linearised:
            lengths = tuple(model.steps_for(i, block) for i, block in enumerate(lengths))
            x = model.prox_all(ot.sub(x, ot.mul(lengths, gradient)), lengths)
        else:
            stiff = self._penalty_product(x, penalty)
            x = ot.add(x, _few_cg_steps(lambda v: ot.add(smooth(v), stiff(v)), gradient, lengths))
        relaxed = ot.add_scale(iterate.z, _RELAXATION, ot.sub(model.h(x), iterate.z))
        z, multiplier = Envelope(self.g, iterate.multiplier, penalty).split(relaxed)
        return iterate._replace(x=x, z=z, multiplier=multiplier)

    def assess(self, iterate: Iterate, goal: Goal) -> Assessment:
        model, x, multiplier = self.model, iterate.x, iterate.multiplier
        penalty, curvature = iterate.penalty, iterate.curvature
        y, pull_back = jax.vjp(model.h, x)
        z = self.g.replace(lambda _, y, z: z, y, iterate.z)
        parts = (model.F(x), model.f(x), self.g_value(y, z), model.G(y))
        slope = jax.grad(model.smooth)(x)
        gradient = ot.add(slope, pull_back(multiplier)[0])
        force = dual_norm(multiplier, penalty) + dual_norm(slope, curvature)
        steps = tmap(jnp.reciprocal, curvature)
        scales = pooled_scales(x, curvature, steps, force, pooled_extent(x, curvature))
        record = self.measure(model, x, parts, gradient, scales, goal)[0]

        reach, objective = row_reach(model.h, x, x), magnitude(parts)
        seen = tmap(lambda old, r, v: jnp.fmax(old, r + jnp.abs(v)), iterate.seen, reach, y)
        errors = row_errors(y, z, reach, seen, penalty, objective)
        feasibility = functools.partial(_feasibility, objective=objective)
        of_parts = self.g.each(feasibility, y, z, multiplier, errors)
        residuals = record.residuals._replace(feasibility=largest(of_parts))

        def confirm(in_x: Array) -> Array:
            referee = Referee(model.augmented(Envelope(self.g, multiplier, penalty)))
            return jnp.maximum(in_x, referee.residual(*super(Constrained, self).primal(x), goal))

        in_x = when(residuals.worst < goal.tol, confirm, residuals.stationarity_x)
        residuals = residuals._replace(stationarity_x=in_x)
        work = dot(multiplier, ot.sub(y, z))
        return Assessment(
            record=record._replace(point=Point(x, z, multiplier, penalty), residuals=residuals),
            finite=all_finite((record.objective, x, gradient)),
            beta=mean(penalty),
            infeasible=iterate.violations.show_infeasibility(
                work, objective + iterate.cost, residuals
            ),
            details=(seen, ot.sub(y, z)),
        )

    def review(self, iterate: Iterate, seen: Assessment, best: Record, steps: Array) -> Iterate:
        """The penalty moves towards the multiplier's recent change over that of z. An equality
        holds z still, so x's change counts too: in full where the x step is linearised."""
        sizes, violation = seen.details
        roots = tmap(jnp.sqrt, iterate.weights)
        dx, dz, du = ot.sub((iterate.x, iterate.z, iterate.multiplier), iterate.marked)
        of_x = jnp.sqrt(dot(dx, ot.mul(iterate.rows_bound, dx)))
        of_x *= 1 if self._linearised else _SHARE_OF_X
        of_z = jnp.maximum(norm(self._held(ot.mul(roots, dz))), of_x)
        of_u = norm(ot.div(du, roots))
        wanted = jnp.where((of_z == 0) & (of_u == 0), 1, ratio(of_u, iterate.rho * of_z, jnp.inf))
        share = 0.5 / (1 + (steps.astype(of_z.dtype) / _SETTLING) ** 2)
        change = jnp.clip(wanted, _MOST_CHANGE**-2, _MOST_CHANGE**2) ** share
        return iterate._replace(
            rho=jnp.clip(iterate.rho * change, eps_of(change) ** 2, eps_of(change) ** -2),
            marked=(iterate.x, iterate.z, iterate.multiplier),
            seen=sizes,
            violations=iterate.violations.after(violation, iterate.weights),
        )


def _feasibility(term: Term, y: Tree, z: Tree, u: Tree, errors: Tree, objective: Array) -> Array:
    """A constraint must hold in every row. Where g is finite at y, what counts is the gap by which
    the multiplier misses being a subgradient there, and the rows' mean error."""
    at_y = term.value(y)
    gap = relative(jnp.abs(at_y - term.value(z) - dot(u, ot.sub(y, z))), objective)
    mean_error = row_weight(objective.dtype) * norm(errors) / size(errors) ** 0.5
    worst = largest(errors)
    return jnp.where(jnp.isfinite(at_y), jnp.minimum(jnp.maximum(gap, mean_error), worst), worst)


def _bound(product: LinearMap, x: Blocks) -> Blocks:
    """A diagonal matrix, with one number an array, that is no less than a semidefinite map."""
    noise = probe(x)
    means = tmap(lambda v, image: jnp.abs(jnp.mean(v * image)), noise, product(noise))
    roots = tmap(lambda m: ratio(1, jnp.sqrt(m)), means)
    top = power_iteration(
        lambda v: ot.mul(roots, product(ot.mul(roots, v))), unit_probe(x), _SWEEPS
    )[0]
    return ot.scale(_MARGIN * top, means)


def _few_cg_steps(product: LinearMap, gradient: Blocks, scaling: Blocks) -> Blocks:
    def iterate(_: Any, carry: Any) -> Any:
        move, residual, direction, energy = carry
        image = product(direction)
        length = ratio(energy, dot(direction, image))
        residual = ot.add_scale(residual, -length, image)
        scaled = ot.mul(scaling, residual)
        following = dot(residual, scaled)
        turned = ot.add_scale(scaled, ratio(following, energy), direction)
        return ot.add_scale(move, length, direction), residual, turned, following

    residual = ot.scale(-1, gradient)
    scaled = ot.mul(scaling, residual)
    start = fill(gradient, 0), residual, scaled, dot(residual, scaled)
    return lax.fori_loop(0, _CG_STEPS, iterate, start)[0]
