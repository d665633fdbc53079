"""Over-relaxed ADMM, for a large problem with an affine h, quadratic F and G, and convex terms.

It splits z from y = h(x). The x step takes a few conjugate-gradient iterations on the augmented
Lagrangian, or with terms f_i one proximal step on a bound of it. The z step is g's proximal map.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._scales import dual_norm, pooled_scales
from iadmmn_jax._local.solvers._conjugate_gradients import fixed_cg
from iadmmn_jax._model._curvature import hessian_product, power_iteration, push_forward, unit_probe
from iadmmn_jax._model._diagonals import mean_diagonal, row_reach
from iadmmn_jax._model._stakes import stakes_at
from iadmmn_jax._model._y_terms import Envelope
from iadmmn_jax._stopping._feasibility import Violations
from iadmmn_jax._stopping._goal import Goal
from iadmmn_jax._stopping._gradient import first_condition
from iadmmn_jax._util._trees import (
    Blocks,
    LinearMap,
    Tree,
    all_finite,
    dot,
    eps_of,
    fill,
    norm,
    probe,
    ratio,
    tmap,
)
from iadmmn_jax.methods._base import Check, Periodic, PrimalDual, Record
from iadmmn_jax.methods.adaptive._constrained import Constrained

from ._penalties import first_penalty, mean

_RELAXATION = 1.6  # OSQP's default
_CG_STEPS = 2  # each x step starts from the last, so a few keep up with the multiplier
_SWEEPS, _MARGIN = 20, 1.05  # of the power iteration, and on its lower estimate
_MOST_CHANGE = 100  # of the penalty at one check
_SHARE_OF_X = 0.1  # its bound overstates how far a smooth change of x moves the rows
_SETTLING = 100  # steps over which the penalty's changes halve; they must die out for convergence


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


class Findings(NamedTuple):
    seen: Tree
    violation: Tree


class Splitting(Constrained[Iterate, Findings], Periodic[Iterate, Findings]):
    form = "splitting"
    period = 10
    patience = 50
    needs_confirming = True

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

    def moved_to(self, iterate: Iterate, x: Blocks) -> Iterate:
        z = Envelope(self.g, iterate.multiplier, iterate.penalty).split(self.model.h(x))[0]
        return iterate._replace(x=x, z=z)

    def step(self, iterate: Iterate, steps: Array) -> Iterate:
        model, x, penalty = self.model, iterate.x, iterate.penalty
        y, pull_back = jax.vjp(model.h, x)
        pull = self._held(ot.add(iterate.multiplier, ot.mul(penalty, ot.sub(y, iterate.z))))
        slope, smooth = jax.linearize(jax.grad(model.smooth), x)
        gradient = ot.add(slope, pull_back(pull)[0])
        lengths = tmap(jnp.reciprocal, iterate.curvature)
        if model.has_terms:
            lengths = tuple(model.steps_for(i, block) for i, block in enumerate(lengths))
            x = model.prox_all(ot.sub(x, ot.mul(lengths, gradient)), lengths)
        else:
            stiff = self._penalty_product(x, penalty)
            scaling = functools.partial(ot.mul, lengths)
            move = fixed_cg(lambda v: ot.add(smooth(v), stiff(v)), gradient, scaling, _CG_STEPS)
            x = ot.add(x, move)
        relaxed = ot.add_scale(iterate.z, _RELAXATION, ot.sub(model.h(x), iterate.z))
        z, multiplier = Envelope(self.g, iterate.multiplier, penalty).split(relaxed)
        return iterate._replace(x=x, z=z, multiplier=multiplier)

    def check(self, iterate: Iterate, goal: Goal) -> Check[Findings]:
        model, x, multiplier = self.model, iterate.x, iterate.multiplier
        penalty, curvature = iterate.penalty, iterate.curvature
        y, pull_back = jax.vjp(model.h, x)
        z = self.g.replace(lambda _, y, z: z, y, iterate.z)
        parts = (model.F(x), model.f(x), self.g.value_near(y, z), model.G(y))
        slope = jax.grad(model.smooth)(x)
        gradient = ot.add(slope, pull_back(multiplier)[0])
        force = dual_norm(multiplier, penalty) + dual_norm(slope, curvature)
        steps = tmap(jnp.reciprocal, curvature)
        scales = pooled_scales(x, curvature, steps, force)
        value, stakes = sum(parts[1:], parts[0]), stakes_at(model, x, y, parts)
        measured = first_condition(model, x, value, stakes.size, gradient, scales, goal)

        violation, objective = ot.sub(y, z), stakes.height
        point = PrimalDual(x, z, multiplier, penalty)
        reach = functools.partial(row_reach, model.h, x)
        rows, _, seen = self.tested_rows(point, y, reach, iterate.seen, objective, lenient=True)
        residuals, work = measured.residuals._replace(feasibility=rows), dot(multiplier, violation)
        return Check(
            record=Record(point, value, residuals, measured.steps),
            finite=all_finite((value, x, gradient)),
            beta=mean(penalty),
            infeasible=iterate.violations.show_infeasibility(
                work, objective + iterate.cost, residuals
            ),
            findings=Findings(seen, violation),
        )

    def adapt(self, iterate: Iterate, check: Check[Findings], steps: Array) -> Iterate:
        """The penalty moves towards the multiplier's recent change over that of z. An equality
        holds z still, so x's change counts too: in full where the x step is linearised."""
        sizes, violation = check.findings
        roots = tmap(jnp.sqrt, iterate.weights)
        dx, dz, du = ot.sub((iterate.x, iterate.z, iterate.multiplier), iterate.marked)
        of_x = jnp.sqrt(dot(dx, ot.mul(iterate.rows_bound, dx)))
        of_x *= 1 if self.model.has_terms else _SHARE_OF_X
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


def _bound(product: LinearMap, x: Blocks) -> Blocks:
    """A diagonal matrix, with one number an array, that is no less than a semidefinite map."""
    means = mean_diagonal(product, x)
    roots = tmap(lambda m: ratio(1, jnp.sqrt(m)), means)
    top = power_iteration(
        lambda v: ot.mul(roots, product(ot.mul(roots, v))), unit_probe(x), _SWEEPS
    )[0]
    return ot.scale(_MARGIN * top, means)
