"""`Adaptive` on a general problem: damped Gauss-Newton and Newton steps on all blocks at once.

With the curvature of G as the penalty, the y step and the multiplier step give y = h(x) and
omega = grad G(y) at once, so only x is carried. For least squares this is Levenberg-Marquardt.
A step is taken only if it lowers the objective.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._quadratic import Hessian, Memory, Quadratic, Step, Subproblem
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._stopping._goal import Goal, default_tolerance
from iadmmn_jax._stopping._verdict import Progress, nudge, nudged
from iadmmn_jax._util._trees import Blocks, Tree, all_finite, dot, fill, largest, select, stored
from iadmmn_jax.methods._base import Check, Record, Stepwise
from iadmmn_jax.methods._feasible import FeasibleIteration

from ._step_control import (
    Damping,
    Trial,
    evidence_after,
    first_hessian,
    hessian_after,
    short_of_bounds,
)
from ._test import Evidence, ModelTest

_MOST_DAMPED = 0.3  # of a step's decrease; with more, the step says little of what is left


class Iterate(NamedTuple):
    x: Blocks
    damping: Damping
    hessian: Hessian
    evidence: Evidence
    lipschitz: Array  # the last inner proximal steps' estimate, which a nonconvex term is tested at
    mistrust: Array  # in the last model
    residual: Array  # the first condition's, at the last check
    refuted: Array  # the decrease that an undamped step from x promised in vain, or -1
    memory: Memory  # all of the above belong to the `Magnified` problem of its factor


class Proposal(NamedTuple):
    """The local model at a checked point, and its minimiser."""

    iterate: Iterate  # with what that model shows of the curvature
    test: ModelTest
    problem: Subproblem
    step: Step
    remaining: Array

    @property
    def local(self) -> Quadratic:
        return self.test.local


class Joint(FeasibleIteration[Iterate, Proposal], Stepwise[Iterate, Proposal]):
    form = "joint"
    patience = 25

    def __init__(self, model: Reduced, kind: type[Quadratic]) -> None:
        super().__init__(model)
        self.kind = kind

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        model, x, scalar = self.model, self.first_point(x, y), self.model.scalar
        return Iterate(
            x=x,
            damping=Damping.first(model, x),
            hessian=first_hessian(model),
            evidence=Evidence.none(model, x),
            lipschitz=scalar(1),
            mistrust=scalar(1),
            residual=scalar(jnp.inf),
            refuted=scalar(-1),
            memory=self.kind.first_memory(model, x),
        )

    def check(self, iterate: Iterate, goal: Goal) -> Check[Proposal]:
        """The test's second condition needs the minimiser of the undamped model.

        A point that fails the first gets that of the damped model in its place. So the program
        holds one solver, a point costs one solve, and `step` tries whichever it was.
        """
        newton = iterate.hessian.newton | (iterate.memory.models == 0)
        local, iterate = self._local_model(iterate)
        damped = iterate.damping.subproblem(local, iterate.hessian)
        steps = ot.scale(1 / iterate.lipschitz, damped.steps)
        test = ModelTest(local, steps, iterate.evidence, goal)

        due = test.passes_first & (iterate.refuted < 0)
        problem = select(due, test.undamped(newton), damped)
        step = local.minimise(problem, iterate.mistrust)
        remaining = jnp.where(due, test.remaining(step), jnp.maximum(iterate.refuted, 0))

        model, first = local.model, test.first
        objective, residuals = model.plain(local.objective), test.residuals(remaining)
        return Check(
            record=Record(iterate.x, objective, residuals, model.plain_steps(first.steps)),
            finite=all_finite((objective, iterate.x, local.gradient)),
            beta=model.plain(local.mean_weight(iterate.hessian)),
            findings=Proposal(iterate, test, problem, step, remaining),
            progress=Progress(
                height=model.plain(test.second.height),
                blur=model.plain(test.second.blur + iterate.evidence.noise),
                gain=model.plain(local.predicted_decrease(step)),
                convex=local.is_convex(wanted=residuals.worst < goal.tol),
            ),
            failed=iterate.damping.exhausted,
        )

    def _local_model(self, iterate: Iterate) -> tuple[Quadratic, Iterate]:
        memory, curvature = iterate.memory, largest(iterate.damping.scale)
        local = self.kind(self.model, iterate.x, iterate.hessian, memory, curvature)
        change, diagonal = local.memory.factor / memory.factor, local.diagonal(iterate.hessian)
        return local, iterate._replace(
            memory=local.memory,
            damping=iterate.damping.rescaled(change).with_curvature(diagonal),
            evidence=iterate.evidence.rescaled(change).with_curvature(diagonal),
        )

    def step(self, iterate: Iterate, check: Check[Proposal]) -> Iterate:
        iterate, test, problem, step, remaining = check.findings
        local, residual = test.local, test.first.residuals.worst
        if local.constrained:
            point = short_of_bounds(step.point, local.x, iterate.evidence)
            step = step._replace(point=point)
        second, steps = test.second, test.first.steps
        aside = nudge(local.x, second.curvature, second.height, local.model.magnify(check.gained))
        aside = nudged(local.model, local.x, aside, local.gradient, steps)
        step = step._replace(point=stored(select(check.nudges, aside, step.point)))
        trial = Trial(local, problem, step, test.scales, iterate.evidence.noise)
        adapted = iterate._replace(
            damping=iterate.damping.after(trial),
            hessian=hessian_after(trial),
            mistrust=trial.mistrust,
        )
        # An undamped step says nothing about the damped ones, and nor does a nudge.
        unadapted = iterate._replace(refuted=remaining, damping=iterate.damping.eased(check.nudges))
        iterate = select(problem.undamped | check.nudges, unadapted, adapted)
        taken = jnp.where(check.nudges, trial.finite, trial.accepted)
        wandering = residual > iterate.residual
        return iterate._replace(
            x=select(taken, step.point, iterate.x),
            evidence=evidence_after(iterate.evidence, trial, test.goal.start, wandering),
            lipschitz=self.model.scalar(jnp.where(jnp.isfinite(step.lipschitz), step.lipschitz, 1)),
            residual=residual,
            refuted=jnp.where(taken, -1, iterate.refuted),
        )

    def moved_to(self, iterate: Iterate, x: Blocks) -> Iterate:
        return iterate._replace(
            x=x, damping=iterate.damping.restarted(), refuted=self.model.scalar(-1)
        )

    # For a method whose subproblems this form solves.

    def leaves_under(self, allowance: Array, check: Check[Proposal], after: Iterate) -> Array:
        """Whether the step from `check` to `after` left less than `allowance` to gain."""
        _, test, problem, step, _ = check.findings
        local = test.local
        move, predicted = ot.sub(after.x, local.x), local.predicted_decrease(step)
        damped = dot(move, ot.mul(problem.damping, move))
        telling = (largest(move) > 0) & (damped < _MOST_DAMPED * predicted)
        left = local.model.plain(after.mistrust * predicted + damped)
        stationary = test.first.residuals.worst < default_tolerance(self.model.dtype)
        return telling & (left < allowance) | stationary | check.failed

    def with_noise_under(self, limit: Array, check: Check[Proposal], after: Iterate) -> Iterate:
        noise = jnp.minimum(after.evidence.noise, check.findings.local.model.magnify(limit))
        return after._replace(evidence=after.evidence._replace(noise=noise))

    def for_new_objective(self, iterate: Iterate, stiffer: Array) -> Iterate:
        """Forget the last objective's values. Its curvature has grown by up to `stiffer`."""
        return iterate._replace(
            damping=iterate.damping.for_stiffer(stiffer),
            evidence=iterate.evidence._replace(most_curvature=fill(iterate.x, 0)),
            residual=self.model.scalar(jnp.inf),
            refuted=self.model.scalar(-1),
        )
