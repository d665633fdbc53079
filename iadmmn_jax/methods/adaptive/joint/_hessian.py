"""Which Hessian the joint form's next model takes, from what a trial showed."""

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._quadratic import Hessian
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._trees import dot, ratio

from ._trial import Trial

_NEWTON_ADVANTAGE = 0.3  # switch once Newton's error would be this share of Gauss-Newton's
_IRLS_FADE = 0.7  # what a step keeps of a share of the IRLS weights that it no longer shows
_MOST_BETA = 30  # times the natural one; more is left to the damping
_BETA_FADE = 3  # curvature that G has stopped showing fades by this factor a step


def first(model: Reduced) -> Hessian:
    return Hessian(beta=model.scalar(0), irls=model.scalar(1), newton=jnp.bool_(False))


def after(trial: Trial) -> Hessian:
    beta, irls, newton = trial.problem.hessian
    return Hessian(_beta(trial, beta), _irls_share(trial, irls), _takes_newton_step(trial, newton))


def _takes_newton_step(trial: Trial, took_one: Array) -> Array:
    """Newton's term omega . h'' is on while it predicts better."""
    local = trial.local
    linear = dot(ot.sub(local.gradient, local.F_gradient), trial.move)
    added, error = dot(local.multiplier, trial.shift) - linear, jnp.abs(trial.error)
    misled = trial.resolved & (jnp.abs(trial.error + added) < error)
    would_help = jnp.abs(trial.error - added) < _NEWTON_ADVANTAGE * error
    return jnp.where(took_one, trial.finite & ~misled, trial.informed & trial.accepted & would_help)


def _missed_curvature(trial: Trial) -> Array:
    """What G showed over the move, beyond the model's curvature."""
    local, hessian = trial.local, trial.problem.hessian
    expected = local.W(hessian._replace(beta=0 * hessian.beta), trial.shift)
    return dot(ot.sub(ot.sub(trial.there.multiplier, local.multiplier), expected), trial.shift)


def _beta(trial: Trial, beta: Array) -> Array:
    if trial.local.model.G_quadratic:
        return beta
    work = ot.mul(trial.local.multiplier, trial.shift)
    needed = ratio(_missed_curvature(trial), dot(work, work))
    known = trial.informed & jnp.isfinite(needed)
    beta = jnp.maximum(jnp.where(known, needed, 0), beta / _BETA_FADE)
    return jnp.minimum(beta, _MOST_BETA * trial.local.natural_beta)


def _irls_share(trial: Trial, share: Array) -> Array:
    """The share of the IRLS weights' excess that would have made the model right about G."""
    offered = dot(trial.shift, ot.mul(trial.local.excess, trial.shift))
    needed = share + ratio(_missed_curvature(trial), offered)
    known = trial.informed & ~jnp.isnan(needed)
    return jnp.clip(jnp.where(known, needed, 0), _IRLS_FADE * share, 1)
