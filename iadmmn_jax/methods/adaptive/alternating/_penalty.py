"""The penalty, the inertia and the safeguard of the alternating form of `Adaptive`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._model import Model
from iadmmn_jax._util._trees import ratio
from iadmmn_jax.methods.published._conditions import default_beta

RETREATS = 12  # after this many, the iteration takes only steps that the paper's theory covers
MOST_INERTIA = 0.9
RELAXATION = 1.6  # of the multiplier step
STRETCH = 1.3  # of the block steps


class Loss(NamedTuple):
    """G around the current point, per entry of y."""

    y_size: Array
    slope: Array
    mean_curvature: Array
    peak_curvature: Array

    def natural_beta(self, quadratic: bool) -> Array:
        # The first term keeps the multiplier's shift of the target smaller than y itself. The
        # second makes least squares alternating least squares.
        floor = self.mean_curvature if quadratic else self.mean_curvature / 2
        return jnp.maximum(1.25 * ratio(self.slope, self.y_size, jnp.inf), floor)

    def reach(self, quadratic: bool) -> Array:
        """How far one Newton step on y may go: the curvature is taken to hold that far."""
        reach = jnp.maximum(ratio(self.slope, self.mean_curvature, jnp.inf), 0.3 * self.y_size)
        return jnp.where(quadratic, jnp.inf, 1.5 * reach)


class Control(NamedTuple):
    beta: Array
    L_G: Array  # given, or the most curvature met so far
    reach: Array
    caution: Array  # a factor on beta that grows with each rise of the objective
    inertia: Array  # the most that the next extrapolation may take
    streak: Array  # checks since the objective last rose
    idle: Array  # checks since the last best point
    failures: Array  # retreats since the last best point
    retreats: Array
    first_objective: Array
    change: Array  # of the objective, at the last check

    @property
    def covered(self) -> Array:
        return self.retreats >= RETREATS

    @property
    def hopeless(self) -> Array:
        return self.retreats >= 3 * RETREATS

    def relaxations(self, steps: Array) -> tuple[Array, Array]:
        """The over-relaxation of the multiplier step, and of the block steps.

        The first steps are long, and over-relaxing them fully overshoots.
        """
        relaxation = jnp.minimum(1.3 + 0.02 * steps.astype(self.beta.dtype), RELAXATION)
        stretch = 1 + (STRETCH - 1) / (1 + self.retreats.astype(self.beta.dtype))
        return relaxation, jnp.where(self.covered | (steps < 5), 1, stretch)

    @classmethod
    def initial(cls, model: Model) -> "Control":
        one, zero = model.scalar(1), jnp.int32(0)
        return cls(
            one, one, one, one, MOST_INERTIA * one, zero, zero, zero, zero, one, -jnp.inf * one
        )

    def begin(self, model: Model, loss: Loss) -> "Control":
        flat = ratio(loss.slope, loss.y_size, 1)
        L_G = jnp.where(loss.peak_curvature > 0, loss.peak_curvature, jnp.where(flat > 0, flat, 1))
        # A fitted loss is far flatter than L_G, so start low. A quadratic one is not.
        low = jnp.where(loss.peak_curvature > 0, L_G / 10, L_G)
        beta = jnp.minimum(loss.natural_beta(model.G_quadratic), L_G if model.G_quadratic else low)
        beta = jnp.where(beta > 0, beta, L_G)
        return self._replace(beta=beta, L_G=L_G, reach=loss.reach(model.G_quadratic))

    def update(
        self, model: Model, loss: Loss, change: Array, excess: Array, objective: Array
    ) -> tuple["Control", Array, Array]:
        """The next control, whether to go back to the best point, and how far to extrapolate.

        `change` is the objective's change since the last check, and `excess` is how far it is
        above the best so far; infinite where it is not finite.
        """
        behind, rose = excess > 0, ~(change <= 0)
        gained = jnp.maximum(self.first_objective - objective, 0)
        retreat = (excess > 0.1 * gained) & rose | behind & (self.idle >= 8)
        # The covered steps do not lower the objective at every check, only a Lyapunov function.
        retreat = jnp.isinf(excess) | retreat & ~self.covered
        failures = jnp.where(retreat, self.failures + 1, jnp.where(behind, self.failures, 0))
        retreats = self.retreats + retreat

        caution = jnp.minimum(self.caution * jnp.where(rose | retreat, 1.3, 1), 20)
        L_G = jnp.where(retreat, self.L_G, jnp.maximum(self.L_G, loss.peak_curvature))
        wanted = caution * jnp.minimum(loss.natural_beta(model.G_quadratic), L_G)
        if model.G_quadratic:  # only the extrapolation can have made the objective rise
            wanted = jnp.minimum(wanted, L_G)
        beta = jnp.clip(wanted, self.beta / 6, self.beta * 3)
        raised = self.beta * model.scalar(3) ** jnp.minimum(failures, 4).astype(model.dtype)
        if model.bound.L_G is None and not model.G_quadratic:
            L_G = jnp.where(retreat, jnp.maximum(L_G, raised / 2), L_G)
        beta = jnp.where(retreat, raised, beta)
        covered = retreats >= RETREATS
        beta = jnp.where(covered, default_beta(model.coupling, L_G, 1.0, 1.0), beta)
        reach = jnp.where(retreat, self.reach, loss.reach(model.G_quadratic))

        inertia = jnp.minimum(self.inertia * jnp.where(rose, 0.6, 1.05), MOST_INERTIA)
        streak = jnp.where(rose | retreat, 0, self.streak + 1)
        alpha = jnp.clip(0.5 * (streak - 1).astype(model.dtype), 0, inertia)
        # While the objective's gains shrink fast, there is no slow direction to push along.
        alpha = jnp.minimum(alpha, jnp.sqrt(ratio(jnp.abs(change), jnp.abs(self.change))))
        control = self._replace(
            beta=beta,
            L_G=L_G,
            reach=jnp.where(covered, jnp.inf, reach),
            caution=caution,
            inertia=jnp.maximum(inertia, 0.2),
            streak=streak,
            idle=jnp.where(behind & ~retreat, self.idle + 1, 0),
            failures=failures,
            retreats=retreats,
            change=jnp.where(retreat, self.change, change),
        )
        return control, retreat, jnp.where(covered, 0, alpha)
