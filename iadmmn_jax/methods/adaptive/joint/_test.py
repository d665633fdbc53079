"""The residual of the joint form: the gradient, and the decrease that its local model predicts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._quadratic import Quadratic, Step, Subproblem
from iadmmn_jax._model._magnitudes import entry_height
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._stopping._decrease import SecondCondition, undamped_problem
from iadmmn_jax._stopping._goal import Goal, Residuals, default_tolerance
from iadmmn_jax._stopping._gradient import first_condition, typical_size
from iadmmn_jax._stopping._infinity import runs_away
from iadmmn_jax._util._rounding import magnitude
from iadmmn_jax._util._trees import Blocks, eps_of, fill, tmap, total

_COLLAPSE = 3  # Newton's last steps are fast, so this test can afford to tell tiny from 0


class Evidence(NamedTuple):
    """What a run of Newton steps has learnt, which no single point shows."""

    noise: Array  # measured in the objective
    most_curvature: Blocks  # that each entry has had
    steep: Blocks  # entries that have met an infinite slope on a bound

    @classmethod
    def none(cls, model: Reduced, x: Blocks) -> "Evidence":
        return cls(model.scalar(0), fill(x, 0), tmap(lambda v: jnp.zeros(v.shape, bool), x))

    def rescaled(self, change: Array) -> "Evidence":
        most = ot.scale(change, self.most_curvature)
        return self._replace(noise=change * self.noise, most_curvature=most)

    def with_curvature(self, diagonal: Blocks) -> "Evidence":
        return self._replace(most_curvature=tmap(jnp.maximum, diagonal, self.most_curvature))


class ModelTest:
    """The first condition is applied at once. The second needs the minimiser of `undamped()`.

    `steps` are the lengths at which a nonconvex term must leave x alone.
    """

    def __init__(self, local: Quadratic, steps: Blocks, evidence: Evidence, goal: Goal) -> None:
        model = local.model
        self.local, self.evidence = local, evidence
        self.goal = goal._replace(first_objective=model.magnify(goal.first_objective))
        self.tol = jnp.maximum(goal.tol, default_tolerance(model.dtype))
        self.sizes = typical_size(local.x, goal.start, eps_of(local.x) ** _COLLAPSE)
        self.scales = scales = local.scales(local.metric, steps)
        if (
            local.constrained
        ):  # steep entries never reach their bound; their start says what is near
            near = tmap(
                lambda s, d, v: s * d * jnp.abs(v), evidence.steep, local.metric, goal.start
            )
            self.scales = scales._replace(sensitivity=ot.add(scales.sensitivity, near))
        self.first = first_condition(
            model,
            local.x,
            local.objective,
            local.magnitudes.size,
            local.gradient,
            self.scales,
            self.goal,
            sizes=self.sizes,
            noise=evidence.noise,
        )
        self.second = SecondCondition(_height(local), self.sizes, _curvature(local))

    @property
    def passes_first(self) -> Array:
        return self.first.residuals.worst < self.tol

    def undamped(self, newton: Any = True) -> Subproblem:
        return undamped_problem(self.local, newton, self.second.negligible(self.tol))

    def remaining(self, step: Step) -> Array:
        """The decrease that the undamped `step` leaves open; infinite on a run to infinity."""
        local, decrease = self.local, step.withheld
        damping = local.least_damping(local.x)
        # With a nonconvex term the step may leap to another local minimum, which disproves nothing.
        if local.model.terms_convex:
            decrease += local.predicted_decrease(step)
        left = self.second.remaining(decrease, ot.sub(step.point, local.x), damping)
        away = runs_away(local, step, self.goal.start, self.evidence.most_curvature)
        return jnp.where(away, jnp.inf, left)

    def residuals(self, remaining: Array) -> Residuals:
        second = self.second.residual(remaining, self.evidence.noise)
        return self.first.residuals.with_failure(second)


def _curvature(local: Quadratic) -> Blocks:
    """0 in an entry with no effect at all, as the metric's stand-in there has no units."""
    effects = local.gauss_newton, local.second_order, local.gradient
    return tmap(lambda d, *v: jnp.where(sum(map(jnp.abs, v)) > 0, d, 0), local.metric, *effects)


def _height(local: Quadratic) -> Array:
    """Rows that x does not reach add a constant too. A matrix shows them."""
    if not (local.is_matrix and local.model.G_elementwise):
        return local.magnitudes.height
    reached = tmap(
        lambda r, w: jnp.where(r > 0, w, 0), local.reach(fill(local.x, 1)), local.multiplier
    )
    of_G = total(tmap(entry_height, reached, local.G_weights, local.h))
    return jnp.fmin(local.magnitudes.height, of_G + magnitude((local.F, local.f)))
