"""The method of multipliers, with the joint form on its subproblems.

Each step is one step of the joint form, with g replaced by its envelope. Once that has nearly
solved the subproblem, the multiplier becomes the envelope's gradient, and the penalty rises in the
rows whose violation has not fallen enough. Near the end that happens after every step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._quadratic import Quadratic
from iadmmn_jax._model._magnitudes import magnitudes_at
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model._y_terms import Envelope
from iadmmn_jax._stopping._feasibility import Violations
from iadmmn_jax._stopping._goal import Goal, default_tolerance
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
from iadmmn_jax.methods._base import Check, PrimalDual, Record, Stepwise
from iadmmn_jax.methods.adaptive._constrained import Constrained
from iadmmn_jax.methods.adaptive.joint import _joint

from ._penalties import first_penalty, resolving_penalty, sharpened

_RAISE = 10
_MOST_NOISE = 10  # tolerances on the objective; a short step across a kink of g looks like more
_RUNAWAY = 100  # times the penalty at the subproblem's start: it is probably unbounded


class Demands(NamedTuple):
    nearly_solved: float  # the decrease left in a subproblem, over the penalty on the violation
    enough_fall: float  # of the violation in one update; a slower row gets a larger penalty


_WITH_A_MATRIX = Demands(nearly_solved=0.1, enough_fall=0.1)
# A truncated step understates what is left, and conjugate gradients pay for each rise of a penalty.
_WITH_PRODUCTS = Demands(nearly_solved=1e-3, enough_fall=0.5)


class Iterate(NamedTuple):
    inner: _joint.Iterate
    multiplier: Tree
    penalty: Tree
    first_penalty: Tree
    seen: Tree  # the largest that each row's spread and violation have been
    violation: Tree  # at the last update
    violations: Violations
    anchor: Blocks  # where this subproblem began
    cost: Array  # the objective's scale at the start

    @property
    def x(self) -> Blocks:
        return self.inner.x


class Findings(NamedTuple):
    inner: Check[_joint.Proposal]
    seen: Tree
    errors: Tree  # of each row
    tol: Array
    most_penalty: Tree
    most_noise: Array


class Nested(Constrained[Iterate, Findings], Stepwise[Iterate, Findings]):
    form = "nested"
    patience = 60  # the penalty may have to rise for that long before x follows

    def __init__(self, model: Reduced, kind: type[Quadratic]) -> None:
        super().__init__(model)
        self.kind, self.demands = kind, _WITH_A_MATRIX if kind.is_matrix else _WITH_PRODUCTS

    def _subproblem(self, multiplier: Tree, penalty: Tree) -> _joint.Joint:
        envelope = Envelope(self.g, multiplier, penalty)
        return _joint.Joint(self.model.augmented(envelope), self.kind)

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        model, point = self.model, self.first_point(x, y)
        rows = model.h(point)
        penalty, cost = first_penalty(model, self.g, point)
        penalty = sharpened(model, self.g, rows, penalty)
        multiplier = self.first_multiplier(rows, multiplier)
        inner = self._subproblem(multiplier, penalty).start(x, y, None)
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

    def check(self, iterate: Iterate, goal: Goal) -> Check[Findings]:
        model, penalty = self.model, iterate.penalty
        growth = largest(ot.div(penalty, iterate.first_penalty))
        inner = self._subproblem(iterate.multiplier, penalty).check(iterate.inner, goal)
        local = inner.findings.local
        x, y = local.x, local.h
        z, subgradient = Envelope(self.g, iterate.multiplier, penalty).split(y)
        parts = (model.F(x), model.f(x), self.g.value_near(y, z), model.G(y))

        violation, objective = ot.sub(y, z), magnitudes_at(model, x, y, parts).height
        point = PrimalDual(x, z, subgradient, penalty)
        rows, scales, seen = self.tested_rows(point, y, local.reach, iterate.seen, objective, False)
        residuals = inner.record.residuals._replace(feasibility=rows)
        # For convex terms any steps have the same fixed point, and the first are better scaled.
        convex = self.g.convex and model.terms_convex
        record = Record(
            point=point._replace(penalty=iterate.first_penalty) if convex else point,
            objective=sum(parts[1:], parts[0]),
            residuals=residuals,
            steps=ot.scale(growth if convex else 1, inner.record.steps),
        )
        work = dot(subgradient, violation)
        stake = objective + _energy(penalty, violation) + eps_of(work) * iterate.cost
        most = resolving_penalty(iterate.first_penalty, scales.rounding, stake)
        noise = _MOST_NOISE * default_tolerance(model.dtype) * stake + scales.excused(subgradient)
        return Check(
            record=record,
            finite=inner.finite,
            beta=total(penalty) / size(penalty),
            progress=inner.progress._replace(
                height=objective,
                blur=inner.progress.blur + scales.excused(subgradient),
            ),
            failed=inner.failed & (residuals.feasibility < goal.tol),
            infeasible=iterate.violations.show_infeasibility(
                work, objective + iterate.cost, residuals
            ),
            findings=Findings(inner, seen, scales.errors(violation), goal.tol, most, noise),
        )

    def step(self, iterate: Iterate, check: Check[Findings]) -> Iterate:
        findings, subproblem = check.findings, self._subproblem(iterate.multiplier, iterate.penalty)
        inner = subproblem.step(
            iterate.inner, findings.inner._replace(nudges=check.nudges, gained=check.gained)
        )
        inner = subproblem.with_noise_under(findings.most_noise, findings.inner, inner)
        iterate = iterate._replace(inner=inner, seen=findings.seen)

        y = self.model.h(inner.x)
        z, subgradient = Envelope(self.g, iterate.multiplier, iterate.penalty).split(y)
        violation = ot.sub(y, z)
        energy = _energy(iterate.penalty, violation)
        solved = subproblem.leaves_under(self.demands.nearly_solved * energy, findings.inner, inner)
        runs_away = energy > _RUNAWAY * (_energy(iterate.penalty, iterate.violation) + iterate.cost)
        runs_away &= ~solved & self._may_rise(iterate)
        updated = self._updated(iterate, subgradient, violation, findings)
        moved = select(runs_away, self._restarted(iterate), select(solved, updated, iterate))
        # Under a stiff penalty, the way off a saddle would creep along the constraints.
        softened = iterate._replace(
            penalty=iterate.first_penalty, violation=violation, anchor=inner.x
        )
        return select(check.nudges, softened, moved)

    def moved_to(self, iterate: Iterate, x: Blocks) -> Iterate:
        subproblem = self._subproblem(iterate.multiplier, iterate.penalty)
        return iterate._replace(inner=subproblem.moved_to(iterate.inner, x), anchor=x)

    def _may_rise(self, iterate: Iterate) -> Array:
        return largest(ot.div(iterate.penalty, iterate.first_penalty)) < _most_growth(iterate.x)

    def _updated(
        self, iterate: Iterate, subgradient: Tree, violation: Tree, findings: Findings
    ) -> Iterate:
        roots = tmap(jnp.sqrt, iterate.penalty)
        enough = self.demands.enough_fall * largest(ot.mul(roots, iterate.violation))
        tol = jnp.where(findings.tol > 0, findings.tol, default_tolerance(self.model.dtype))

        def factor(root: Array, now: Array, error: Array) -> Array:
            slow = (root * jnp.abs(now) > enough) & (error > tol)
            return jnp.where(slow, _RAISE, 1).astype(root.dtype)

        raised = ot.mul(iterate.penalty, tmap(factor, roots, violation, findings.errors))
        raised = tmap(jnp.minimum, raised, findings.most_penalty)
        return self._with_penalty(iterate, self.g.allowed(raised))._replace(
            multiplier=subgradient,
            violation=violation,
            violations=iterate.violations.after(violation, iterate.first_penalty),
            anchor=iterate.x,
        )

    def _restarted(self, iterate: Iterate) -> Iterate:
        """Back to the subproblem's start, with a larger penalty."""
        iterate = self.moved_to(iterate, iterate.anchor)._replace(cost=iterate.cost * _RAISE**0.5)
        return self._with_penalty(iterate, ot.scale(_RAISE, iterate.penalty))

    def _with_penalty(self, iterate: Iterate, penalty: Tree) -> Iterate:
        """The start of a new subproblem."""
        penalty = tmap(jnp.minimum, penalty, ot.scale(_most_growth(penalty), iterate.first_penalty))
        stiffer = largest(ot.div(penalty, iterate.penalty))
        subproblem = self._subproblem(iterate.multiplier, penalty)
        inner = subproblem.for_new_objective(iterate.inner, stiffer)
        return iterate._replace(inner=inner, penalty=penalty)


def _energy(penalty: Tree, violation: Tree) -> Array:
    return dot(violation, ot.mul(penalty, violation)) / 2


def _most_growth(like: Tree) -> float:
    return eps_of(like) ** -1.25
