"""The penalty, the inertia and the safeguard of the alternating form. All change only at checks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._model import Model
from iadmmn_jax._util._trees import ratio
from iadmmn_jax.methods.published._conditions import default_beta

# Over-relaxation. The first steps are long, and over-relaxing them fully overshoots.
FIRST_RELAXATION, RELAXATION_GROWTH, RELAXATION = 1.3, 0.02, 1.6  # of the multiplier step
STRETCH, STRETCH_FROM_STEP = 1.3, 5  # of the block steps

# beta. A lower one takes longer steps, so it is as low as stability allows.
MULTIPLIER_MARGIN = 1.25  # keeps the multiplier's shift of the target smaller than y itself
CURVATURE_SHARE = 0.5  # of G's mean curvature; below it the over-relaxed steps oscillate
FIRST_SHARE = 0.1  # of L_G: a fitted loss is far flatter than L_G, so start low
MOST_FALL, MOST_RISE = 6, 3  # factors at one check, which the multiplier can still follow

# The Newton step on y. The curvature is taken to hold over the distance slope / curvature.
RADIUS_MARGIN = 1.5
LEAST_RADIUS = 0.3  # of the size of y, so that y can still move once the slope is small

# Inertia: the share of the move between two checks by which x is extrapolated.
LEAST_INERTIA, MOST_INERTIA = 0.2, 0.9
INERTIA_CUT, INERTIA_RECOVERY = 0.6, 1.05  # a rise undoes ten checks of recovery
INERTIA_RAMP = 0.5  # gained at each check after a restart

# The safeguard.
CAUTION_GROWTH, MOST_CAUTION = 1.3, 20  # the factor on beta at each rise, and on all rises
LARGE_RISE = 0.1  # of all that the run has gained; a smaller rise is usual for an ADMM
MOST_IDLE_CHECKS = 8
RETREAT_FACTOR, MOST_POWERS = 3, 4  # on beta, raised to the number of retreats in a row
RETREATS = 12  # after this many, the iteration takes only steps that the paper's theory covers
MOST_RETREATS = 3 * RETREATS
NEW_SCALE = 3  # after the objective falls by this factor, earlier setbacks no longer count


class Loss(NamedTuple):
    """G around the current point, per entry of y."""

    y_size: Array
    slope: Array
    mean_curvature: Array
    peak_curvature: Array

    def natural_beta(self, quadratic: bool) -> Array:
        """For a quadratic G, its curvature makes the steps alternating least squares."""
        floor = self.mean_curvature * (1 if quadratic else CURVATURE_SHARE)
        return jnp.maximum(MULTIPLIER_MARGIN * ratio(self.slope, self.y_size, jnp.inf), floor)

    def trust_radius(self, quadratic: bool) -> Array:
        """How far one Newton step may move an entry of y."""
        distance = ratio(self.slope, self.mean_curvature, jnp.inf)
        radius = RADIUS_MARGIN * jnp.maximum(distance, LEAST_RADIUS * self.y_size)
        return jnp.where(quadratic, jnp.inf, radius)


class Progress(NamedTuple):
    """The objective at a check."""

    objective: Array
    change: Array  # since the last check
    excess: Array  # over the best so far; infinite where the objective is not finite

    @property
    def rose(self) -> Array:
        return ~(self.change <= 0)

    @property
    def behind(self) -> Array:
        return self.excess > 0


class Control(NamedTuple):
    beta: Array
    L_G: Array  # given, or the most curvature met so far
    trust_radius: Array
    caution: Array  # a factor on beta that grows with each rise of the objective
    inertia: Array  # the most that the next extrapolation may take
    streak: Array  # checks since the objective last rose
    idle: Array  # checks since the last best point
    failures: Array  # retreats since the last best point
    retreats: Array
    first_objective: Array
    milestone: Array  # the objective when the setbacks were last forgotten
    change: Array  # of the objective, at the last check

    @property
    def takes_published_steps(self) -> Array:
        return self.retreats >= RETREATS

    @property
    def exhausted(self) -> Array:
        return self.retreats >= MOST_RETREATS

    def relaxation(self, steps: Array) -> Array:
        """The over-relaxation of the multiplier step."""
        growth = RELAXATION_GROWTH * steps.astype(self.beta.dtype)
        return jnp.minimum(FIRST_RELAXATION + growth, RELAXATION)

    def stretch(self, steps: Array) -> Array:
        """The over-relaxation of the block steps."""
        stretch = 1 + (STRETCH - 1) / (1 + self.retreats.astype(self.beta.dtype))
        return jnp.where(self.takes_published_steps | (steps < STRETCH_FROM_STEP), 1, stretch)

    @classmethod
    def initial(cls, model: Model) -> "Control":
        one, zero = model.scalar(1), jnp.int32(0)
        return cls(
            beta=one,
            L_G=one,
            trust_radius=one,
            caution=one,
            inertia=MOST_INERTIA * one,
            streak=zero,
            idle=zero,
            failures=zero,
            retreats=zero,
            first_objective=one,
            milestone=one,
            change=-jnp.inf * one,
        )

    def begin(self, model: Model, loss: Loss) -> "Control":
        """The first beta."""
        quadratic, curved = model.G_quadratic, loss.peak_curvature > 0
        flat = ratio(loss.slope, loss.y_size, 1)
        L_G = jnp.where(curved, loss.peak_curvature, jnp.where(flat > 0, flat, 1))
        highest = L_G if quadratic else jnp.where(curved, FIRST_SHARE * L_G, L_G)
        beta = jnp.minimum(loss.natural_beta(quadratic), highest)
        beta = jnp.where(beta > 0, beta, L_G)
        return self._replace(beta=beta, L_G=L_G, trust_radius=loss.trust_radius(quadratic))

    def must_retreat(self, progress: Progress) -> Array:
        """The safeguard: whether to go back to the best point."""
        gained = jnp.maximum(self.first_objective - progress.objective, 0)
        large_rise = progress.rose & (progress.excess > LARGE_RISE * gained)
        lost = progress.behind & (self.idle >= MOST_IDLE_CHECKS)
        # The published steps do not lower the objective at every check, only a Lyapunov function.
        return jnp.isinf(progress.excess) | (large_rise | lost) & ~self.takes_published_steps

    def update(
        self, model: Model, loss: Loss, progress: Progress, retreat: Array
    ) -> tuple["Control", Array]:
        """The next control, and how far to extrapolate."""
        control = self._count_setbacks(progress, retreat)._forget_setbacks(progress)
        control = control._adapt_beta(model, loss, retreat)
        return control._adapt_inertia(progress, retreat)

    def _count_setbacks(self, progress: Progress, retreat: Array) -> "Control":
        setback, failures = progress.rose | retreat, jnp.where(progress.behind, self.failures, 0)
        return self._replace(
            caution=jnp.minimum(self.caution * jnp.where(setback, CAUTION_GROWTH, 1), MOST_CAUTION),
            streak=jnp.where(setback, 0, self.streak + 1),
            idle=jnp.where(progress.behind & ~retreat, self.idle + 1, 0),
            failures=jnp.where(retreat, self.failures + 1, failures),
            retreats=self.retreats + retreat,
        )

    def _forget_setbacks(self, progress: Progress) -> "Control":
        objective, best = progress.objective, ~progress.behind
        fell = best & (objective > 0) & (NEW_SCALE * objective < self.milestone)
        return self._replace(
            retreats=jnp.where(fell, 0, self.retreats),
            caution=jnp.where(fell, 1, self.caution),
            milestone=jnp.where(fell, objective, self.milestone),
        )

    def _adapt_beta(self, model: Model, loss: Loss, retreat: Array) -> "Control":
        quadratic, published = model.G_quadratic, self.takes_published_steps
        L_G = jnp.where(retreat, self.L_G, jnp.maximum(self.L_G, loss.peak_curvature))
        wanted = self.caution * jnp.minimum(loss.natural_beta(quadratic), L_G)
        if quadratic:  # only the extrapolation can have made the objective rise
            wanted = jnp.minimum(wanted, L_G)
        powers = jnp.minimum(self.failures, MOST_POWERS).astype(model.dtype)
        raised = self.beta * model.scalar(RETREAT_FACTOR) ** powers
        if model.bound.L_G is None and not quadratic:  # the estimate may have been too low
            L_G = jnp.where(retreat, jnp.maximum(L_G, raised / 2), L_G)
        usual = jnp.clip(wanted, self.beta / MOST_FALL, self.beta * MOST_RISE)
        proven = default_beta(model.coupling, L_G, 1.0, 1.0)
        return self._replace(
            beta=jnp.where(published, proven, jnp.where(retreat, raised, usual)),
            L_G=L_G,
            trust_radius=jnp.where(retreat, self.trust_radius, loss.trust_radius(quadratic)),
        )

    def _adapt_inertia(self, progress: Progress, retreat: Array) -> tuple["Control", Array]:
        factor = jnp.where(progress.rose, INERTIA_CUT, INERTIA_RECOVERY)
        inertia = jnp.minimum(self.inertia * factor, MOST_INERTIA)
        alpha = jnp.clip(INERTIA_RAMP * (self.streak - 1).astype(inertia.dtype), 0, inertia)
        # While the objective's gains shrink fast, there is no slow direction to push along.
        alpha = jnp.minimum(alpha, jnp.sqrt(ratio(jnp.abs(progress.change), jnp.abs(self.change))))
        control = self._replace(
            inertia=jnp.maximum(inertia, LEAST_INERTIA),
            change=jnp.where(retreat, self.change, progress.change),
        )
        return control, jnp.where(self.takes_published_steps, 0, alpha)
