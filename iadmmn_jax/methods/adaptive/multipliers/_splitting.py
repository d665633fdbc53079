"""Over-relaxed ADMM, for a large problem with an affine h, quadratic F and G, and convex terms.

It splits z from y = h(x). The x step takes a few conjugate-gradient iterations on the augmented
Lagrangian, or with terms f_i one proximal step on a bound of it. The z step is g's proximal map.
Up to a few thousand unknowns, the iterations can run in a basis that makes them exact.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from optax import tree as ot

from iadmmn_jax._local._scales import dual_norm, pooled_scales
from iadmmn_jax._model._convexity import is_convex_at
from iadmmn_jax._model._curvature import hessian_product, power_iteration, push_forward, unit_probe
from iadmmn_jax._model._diagonals import mean_diagonal, row_reach
from iadmmn_jax._model._magnitudes import magnitudes_at
from iadmmn_jax._model._y_terms import Envelope
from iadmmn_jax._stopping._by_products import confirmed
from iadmmn_jax._stopping._feasibility import Violations
from iadmmn_jax._stopping._goal import Goal
from iadmmn_jax._stopping._gradient import first_condition
from iadmmn_jax._stopping._verdict import Progress
from iadmmn_jax._util._conjugate_gradients import fixed_cg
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
    ravelled,
    select,
    size,
    tmap,
    when,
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
# With a basis, each change costs a factorization, so small ones are left out, and may then last.
_LEAST_CHANGE, _SETTLING_IN_A_BASIS = 2, 1000
_MOST_IN_A_BASIS, _MOST_IN_A_REGRESSION = 1024, 4096  # unknowns: 0.1 s and 4 s to factor on 2 cores
_DESIGN_ROWS = 32  # an array with this many numbers for each unknown is taken for a design matrix
_STEPS_BEFORE_A_LARGE_BASIS = 2000  # they cost about one factorization, and most runs end sooner
_COLUMNS = 256  # of the basis, whose products are held at once
_SHIFT = 8  # roundings of a sum over a row, which keep the matrix definite
_RIDGE = 0.75  # a power of the rounding unit; it bounds the basis where x is not determined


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
    basis: Array | None  # B B' is about the inverse of the x step's Hessian

    @property
    def delay(self) -> int:
        """The steps before the basis is used."""
        return _STEPS_BEFORE_A_LARGE_BASIS * (size(self.x) > _MOST_IN_A_BASIS)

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
    nudged: Blocks


class Splitting(Constrained[Iterate, Findings], Periodic[Iterate, Findings]):
    form = "splitting"
    period = 10
    patience = 50

    def _held(self, y: Tree) -> Tree:
        """y in the parts that have a term, and 0 in the others."""
        return self.g.replace(lambda _, zero, part: part, fill(y, 0), y)

    def _penalty_product(self, x: Blocks, weights: Tree) -> LinearMap:
        forward, backward = push_forward(self.model.h, x), jax.vjp(self.model.h, x)[1]
        return lambda move: backward(self._held(ot.mul(weights, forward(move))))[0]

    def _has_basis(self, x: Blocks) -> bool:
        """A large one does not pay for an image or a series, whose steps cost so much less."""
        most = max(map(jnp.size, jax.tree.leaves(self.model.traced)), default=0)
        limit = _MOST_IN_A_REGRESSION if most >= _DESIGN_ROWS * size(x) else _MOST_IN_A_BASIS
        return not self.model.has_terms and size(x) <= limit

    def _hessian(self, iterate: Iterate) -> LinearMap:
        smooth = hessian_product(self.model.smooth, iterate.x)
        stiff = self._penalty_product(iterate.x, iterate.penalty)
        return lambda move: ot.add(smooth(move), stiff(move))

    def _refined(self, iterate: Iterate) -> Iterate:
        """By the Cholesky factor of the Hessian in the last basis.

        There it is well conditioned, though its own entries may have lost the penalty in rounding.
        """
        hessian, basis, eps = self._hessian(iterate), iterate.basis, eps_of(iterate.x)
        assert basis is not None
        unravel = ravel_pytree(iterate.x)[1]
        ridge = ot.scale(eps**_RIDGE, iterate.smooth_bound)
        ridge = ot.scale(eps**_RIDGE, ot.add_scale(ridge, iterate.rho, iterate.rows_bound))

        def image(column: Array) -> Array:
            return ravelled(ot.add(hessian(move := unravel(column)), ot.mul(ridge, move)))

        matrix = lax.map(image, basis.T, batch_size=_COLUMNS) @ basis
        scale = lax.rsqrt(jnp.where(jnp.diagonal(matrix) > 0, jnp.diagonal(matrix), 1))
        shift = _SHIFT * eps * len(basis) ** 0.5 * jnp.eye(len(basis), dtype=basis.dtype)
        factor = lax.linalg.cholesky(matrix * scale * scale[:, None] + shift)
        refined = lax.linalg.triangular_solve(factor, basis * scale, lower=True, transpose_a=True)
        return iterate._replace(basis=jnp.where(all_finite(refined), refined, basis))

    def _scaled(self, iterate: Iterate, steps: Array, slope: Blocks) -> Blocks:
        def by_arrays() -> Blocks:
            return ot.div(slope, iterate.curvature)

        if (basis := iterate.basis) is None:
            return by_arrays()

        def by_basis() -> Blocks:
            return ravel_pytree(slope)[1](basis @ (ravelled(slope) @ basis))

        return lax.cond(steps < iterate.delay, by_arrays, by_basis) if iterate.delay else by_basis()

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
            basis=jnp.eye(size(x), dtype=model.dtype) if self._has_basis(x) else None,
        )

    def step(self, iterate: Iterate, steps: Array) -> Iterate:
        model, x, penalty = self.model, iterate.x, iterate.penalty
        y, pull_back = jax.vjp(model.h, x)
        pull = self._held(ot.add(iterate.multiplier, ot.mul(penalty, ot.sub(y, iterate.z))))
        gradient = ot.add(jax.grad(model.smooth)(x), pull_back(pull)[0])
        if model.has_terms:
            lengths = tmap(jnp.reciprocal, iterate.curvature)
            lengths = tuple(model.steps_for(i, block) for i, block in enumerate(lengths))
            x = model.prox_all(ot.sub(x, ot.mul(lengths, gradient)), lengths)
        else:
            scaled = functools.partial(self._scaled, iterate, steps)
            x = ot.add(x, fixed_cg(self._hessian(iterate), gradient, scaled, _CG_STEPS))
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
        pooled = pooled_scales(x, curvature, steps, force)
        value, magnitudes = sum(parts[1:], parts[0]), magnitudes_at(model, x, y, parts)
        measured = first_condition(model, x, value, magnitudes.size, gradient, pooled, goal)

        violation, objective = ot.sub(y, z), magnitudes.height
        point = PrimalDual(x, z, multiplier, penalty)
        reach = functools.partial(row_reach, model.h, x)
        rows, scales, seen = self.tested_rows(
            point, y, reach, iterate.seen, objective, lenient=True
        )
        residuals, work = measured.residuals._replace(feasibility=rows), dot(multiplier, violation)
        residuals, tested = confirmed(residuals, *self.reduced(point), goal)
        blur = tested.blur + scales.excused(multiplier)
        return Check(
            record=Record(point, value, residuals, measured.steps),
            progress=Progress(objective, blur, convex=is_convex_at(model, x)),
            finite=all_finite((value, x, gradient)),
            beta=mean(penalty),
            infeasible=iterate.violations.show_infeasibility(
                work, objective + iterate.cost, residuals
            ),
            findings=Findings(seen, violation, tested.nudged),
        )

    def adapt(self, iterate: Iterate, check: Check[Findings], steps: Array) -> Iterate:
        """The penalty moves towards the multiplier's recent change over that of z. An equality
        holds z still, so x's change counts too: in full where the x step is linearised."""
        sizes, violation, nudged = check.findings
        roots = tmap(jnp.sqrt, iterate.weights)
        dx, dz, du = ot.sub((iterate.x, iterate.z, iterate.multiplier), iterate.marked)
        of_x = jnp.sqrt(dot(dx, ot.mul(iterate.rows_bound, dx)))
        of_x *= 1 if self.model.has_terms else _SHARE_OF_X
        of_z = jnp.maximum(norm(self._held(ot.mul(roots, dz))), of_x)
        of_u = norm(ot.div(du, roots))
        in_basis = (steps >= iterate.delay) & (iterate.basis is not None)
        age = jnp.where(in_basis, (steps - iterate.delay) / _SETTLING_IN_A_BASIS, steps / _SETTLING)
        wanted = jnp.where((of_z == 0) & (of_u == 0), 1, ratio(of_u, iterate.rho * of_z, jnp.inf))
        share = 0.5 / (1 + age.astype(of_z.dtype) ** 2)
        change = jnp.clip(wanted, _MOST_CHANGE**-2, _MOST_CHANGE**2) ** share
        change = jnp.where(in_basis & (jnp.maximum(change, 1 / change) <= _LEAST_CHANGE), 1, change)
        iterate = iterate._replace(
            x=select(check.nudges, nudged, iterate.x),
            rho=jnp.clip(iterate.rho * change, eps_of(change) ** 2, eps_of(change) ** -2),
            marked=(iterate.x, iterate.z, iterate.multiplier),
            seen=sizes,
            violations=iterate.violations.after(violation, iterate.weights),
        )
        stale = in_basis & (change != 1) | (steps == iterate.delay)
        return iterate if iterate.basis is None else when(stale, self._refined, iterate)


def _bound(product: LinearMap, x: Blocks) -> Blocks:
    """A diagonal matrix, with one number an array, that is no less than a semidefinite map."""
    means = mean_diagonal(product, x)
    roots = tmap(lambda m: ratio(1, jnp.sqrt(m)), means)
    top = power_iteration(
        lambda v: ot.mul(roots, product(ot.mul(roots, v))), unit_probe(x), _SWEEPS
    )[0]
    return ot.scale(_MARGIN * top, means)
