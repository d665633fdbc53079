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


def first(model: Reduced) -> Hessian:
    return Hessian(irls=model.scalar(1), newton=jnp.bool_(False))


def after(trial: Trial) -> Hessian:
    irls, newton = trial.problem.hessian
    return Hessian(_irls_share(trial, irls), _takes_newton_step(trial, newton))


def _takes_newton_step(trial: Trial, took_one: Array) -> Array:
    """Newton's term omega . h'' is on while it predicts better."""
    local = trial.local
    linear = dot(ot.sub(local.gradient, local.F_gradient), trial.move)
    added, error = dot(local.multiplier, trial.shift) - linear, jnp.abs(trial.error)
    misled = trial.resolved & (jnp.abs(trial.error + added) < error)
    would_help = jnp.abs(trial.error - added) < _NEWTON_ADVANTAGE * error
    return jnp.where(took_one, trial.finite & ~misled, trial.informed & trial.accepted & would_help)


def _irls_share(trial: Trial, share: Array) -> Array:
    """The share of the IRLS weights' excess that would have made the model right about G."""
    local, shift = trial.local, trial.shift
    shown = ot.sub(trial.there.multiplier, local.multiplier)
    missed = dot(ot.sub(shown, local.W(trial.problem.hessian, shift)), shift)
    needed = share + ratio(missed, dot(shift, ot.mul(local.excess, shift)))
    known = trial.informed & ~jnp.isnan(needed)
    return jnp.clip(jnp.where(known, needed, 0), _IRLS_FADE * share, 1)
