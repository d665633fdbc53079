"""The method of multipliers, with the joint form on its subproblems.

Each step is one step of the joint form, with g replaced by its envelope. Once that has nearly
solved the subproblem, the multiplier becomes the envelope's gradient, and the penalty rises in the
rows whose violation has not fallen enough. Near the end that happens after every step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model._stationarity import Goal, default_tolerance
from iadmmn_jax._model._y_terms import Envelope
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    dot,
    eps_of,
    fill,
    largest,
    select,
    size,
    tmap,
    total,
)
from iadmmn_jax.methods._base import Assessment, Record
from iadmmn_jax.methods.adaptive._feasible import magnitude
from iadmmn_jax.methods.adaptive.joint import _iterate, _trial
from iadmmn_jax.methods.adaptive.joint._dense import least_damping
from iadmmn_jax.methods.adaptive.joint._joint import Joint, Proposal
from iadmmn_jax.methods.adaptive.joint._quadratic import is_small

from ._constrained import Constrained, Point, Violations, row_errors
from ._penalties import first_penalty, sharpened

_NEARLY_SOLVED = 0.1  # the decrease left in a subproblem, over the penalty on the violation
_NEARLY_SOLVED_BY_CG = 1e-3  # a truncated step understates what is left
_MOST_DAMPED = 0.3  # of a step's decrease; with more, the step says little of what is left
_ENOUGH_FALL = 0.1  # of the violation in one update; a slower row gets a larger penalty
_ENOUGH_FALL_BY_CG = 0.5  # conjugate gradients pay for each rise of the penalty
_RAISE = 10
_RUNAWAY = 100  # times the penalty at the subproblem's start: it is probably unbounded


class Iterate(NamedTuple):
    inner: _iterate.Iterate
    multiplier: Tree
    penalty: Tree
    first_penalty: Tree
    seen: Tree  # the largest that each row and its reach have been
    violation: Tree  # at the last update
    violations: Violations
    anchor: Blocks  # where this subproblem began
    cost: Array  # the objective's scale at the start

    @property
    def x(self) -> Blocks:
        return self.inner.x


class Findings(NamedTuple):
    """What a check hands to the review."""

    inner: Assessment
    seen: Tree
    errors: Tree  # of each row
    tol: Array


class Nested(Constrained):
    period = 1
    patience = 60  # the penalty may have to rise for that long before x follows

    def _subproblem(self, multiplier: Tree, penalty: Tree) -> Joint:
        return Joint(self.model.augmented(Envelope(self.g, multiplier, penalty)))

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        model, point = self.model, self.first_point(x, y)
        rows = model.h(point)
        penalty, cost = first_penalty(model, self.g, point)
        penalty = sharpened(model, self.g, rows, penalty)
        multiplier = self.first_multiplier(rows, multiplier)
        inner = self._subproblem(multiplier, penalty).start(x, y, None)._replace(minimisers=None)
        violation = ot.sub(rows, Envelope(self.g, multiplier, penalty).split(rows)[0])
        return Iterate(
            inner=inner,
            multiplier=multiplier,
            penalty=penalty,
            first_penalty=penalty,
            seen=fill(rows, 0),
            violation=violation,
            violations=Violations.none(model),
            anchor=point,
            cost=cost,
        )

    def assess(self, iterate: Iterate, goal: Goal) -> Assessment:
        model, penalty = self.model, iterate.penalty
        growth = largest(ot.div(penalty, iterate.first_penalty))
        subproblem = self._subproblem(iterate.multiplier, penalty)
        subproblem.stiffening = growth * iterate.cost * size(iterate.x)
        inner = subproblem.assess(iterate.inner, goal)
        local = inner.details.local
        x, y = local.x, local.h
        z, subgradient = Envelope(self.g, iterate.multiplier, penalty).split(y)
        parts = (model.F(x), model.f(x), model.G(y), self.g_value(y, z))

        reach = local.reach()
        seen = tmap(lambda old, r, v: jnp.fmax(old, r + jnp.abs(v)), iterate.seen, reach, y)
        errors = row_errors(y, z, reach, seen, penalty, magnitude(parts))
        residuals = inner.record.residuals._replace(feasibility=largest(errors))
        # For convex terms any steps have the same fixed point, and the first are better scaled.
        convex = self.g.convex and all(term is None or term.convex for term in model.terms)
        record = Record(
            point=Point(x, z, subgradient, iterate.first_penalty if convex else penalty),
            objective=sum(parts[1:], parts[0]),
            residuals=residuals,
            steps=ot.scale(growth if convex else 1, inner.record.steps),
        )
        work, objective = dot(subgradient, ot.sub(y, z)), magnitude(parts) + iterate.cost
        return Assessment(
            record=record,
            finite=inner.finite,
            beta=total(penalty) / size(penalty),
            failed=inner.failed & (residuals.feasibility < goal.tol),
            infeasible=iterate.violations.show_infeasibility(work, objective, residuals),
            details=Findings(inner, seen, errors, goal.tol),
        )

    def review(self, iterate: Iterate, seen: Assessment, best: Record, steps: Array) -> Iterate:
        findings: Findings = seen.details
        subproblem = self._subproblem(iterate.multiplier, iterate.penalty)
        inner = subproblem.review(iterate.inner, findings.inner, best, steps)
        iterate = iterate._replace(inner=inner, seen=findings.seen)

        y = self.model.h(inner.x)
        z, subgradient = Envelope(self.g, iterate.multiplier, iterate.penalty).split(y)
        violation = ot.sub(y, z)
        energy = _energy(iterate.penalty, violation)
        solved = _nearly_solved(self.model, findings.inner, inner, energy)
        runs_away = energy > _RUNAWAY * (_energy(iterate.penalty, iterate.violation) + iterate.cost)
        runs_away &= ~solved & self._may_rise(iterate)
        updated = self._updated(iterate, subgradient, violation, findings)
        return select(runs_away, self._retreated(iterate), select(solved, updated, iterate))

    def _may_rise(self, iterate: Iterate) -> Array:
        return largest(ot.div(iterate.penalty, iterate.first_penalty)) < _most_growth(iterate.x)

    def _updated(
        self, iterate: Iterate, subgradient: Tree, violation: Tree, findings: Findings
    ) -> Iterate:
        roots = tmap(jnp.sqrt, iterate.penalty)
        fall = _ENOUGH_FALL if is_small(self.model, iterate.x) else _ENOUGH_FALL_BY_CG
        enough = fall * largest(ot.mul(roots, iterate.violation))
        tol = jnp.where(findings.tol > 0, findings.tol, default_tolerance(self.model.dtype))

        def factor(root: Array, now: Array, error: Array) -> Array:
            slow = (root * jnp.abs(now) > enough) & (error > tol)
            return jnp.where(slow, _RAISE, 1).astype(root.dtype)

        raised = ot.mul(iterate.penalty, tmap(factor, roots, violation, findings.errors))
        return _with_penalty(iterate, self.g.allowed(raised))._replace(
            multiplier=subgradient,
            violation=violation,
            violations=iterate.violations.after(violation, iterate.first_penalty),
            anchor=iterate.x,
        )

    def _retreated(self, iterate: Iterate) -> Iterate:
        """Back to the subproblem's start, with a larger penalty."""
        damping = jnp.maximum(iterate.inner.damping, _trial.FIRST_DAMPING)
        inner = iterate.inner._replace(x=iterate.anchor, damping=damping, scale=fill(iterate.x, 0))
        iterate = iterate._replace(inner=inner, cost=iterate.cost * _RAISE**0.5)
        return _with_penalty(iterate, ot.scale(_RAISE, iterate.penalty))


def _energy(penalty: Tree, violation: Tree) -> Array:
    return dot(violation, ot.mul(penalty, violation)) / 2


def _most_growth(like: Tree) -> float:
    return eps_of(like) ** -1.25


def _nearly_solved(
    model: Reduced, seen: Assessment, after: _iterate.Iterate, energy: Array
) -> Array:
    """Whether the step just taken left little to gain, beside the penalty's `energy`."""
    proposal: Proposal = seen.details
    local, step = proposal.local, proposal.step
    move = ot.sub(after.x, local.x)
    predicted = local.predicted_decrease(step)
    damped = dot(move, ot.mul(proposal.problem.damping, move))
    left = (after.mistrust * predicted + damped) / after.factor
    close = (largest(move) > 0) & (damped < _MOST_DAMPED * predicted)
    stationary = proposal.residual < default_tolerance(model.dtype)
    share = _NEARLY_SOLVED if is_small(model, local.x) else _NEARLY_SOLVED_BY_CG
    return close & (left < share * energy) | stationary | seen.failed


def _with_penalty(iterate: Iterate, penalty: Tree) -> Iterate:
    """A new subproblem: the joint form forgets what it knew of the last one's values."""
    penalty = tmap(jnp.minimum, penalty, ot.scale(_most_growth(penalty), iterate.first_penalty))
    inner = iterate.inner
    # The damping is a share of a curvature that grows with the penalty.
    damping = jnp.minimum(inner.damping, 1) / largest(ot.div(penalty, iterate.penalty))
    inner = inner._replace(
        damping=jnp.maximum(damping, least_damping(damping)),
        most_curvature=fill(inner.x, 0),
        residual=jnp.full_like(damping, jnp.inf),
        refuted=jnp.full_like(damping, -1),
    )
    return iterate._replace(inner=inner, penalty=penalty)
