"""Long-only risk parity."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iadmmn_jax import prox
from iadmmn_jax._model._problem import Hints, Problem
from iadmmn_jax._util import _arrays, _checks
from iadmmn_jax._util._conjugate_gradients import solve_to
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Blocks
from iadmmn_jax.prox._sets import check_simplex

from ._losses import half_squares


class Data(NamedTuple):
    covariance: Any
    budgets: Any


def _imbalance(x: Blocks, data: Data) -> Array:
    contributions = x[0] * (data.covariance @ x[0])
    return contributions / jnp.sum(contributions) / data.budgets - 1


def _checked(covariance: Any, budgets: Any) -> Data:
    covariance = _arrays.take_floats("covariance", covariance)
    _checks.matrix("covariance", covariance)
    assets = len(covariance)
    if covariance.shape[1] != assets:
        raise ValueError(f"covariance must be square, got shape {covariance.shape}")
    if not _checks.is_traced(covariance):
        _check_semidefinite(np.asarray(covariance))
    budgets = np.ones(assets) if budgets is None else _arrays.take_floats("budgets", budgets)
    if budgets.shape != (assets,):
        raise ValueError(f"budgets has shape {budgets.shape}, but there are {assets} assets")
    _checks.positive("budgets", budgets)
    return Data(covariance, budgets / budgets.sum())


def _check_semidefinite(covariance: np.ndarray) -> None:
    _checks.finite("covariance", covariance)
    variances = np.diagonal(covariance)
    _checks.positive("covariance must be positive semidefinite, and its diagonal", variances)
    correlation = covariance.astype(float) / np.sqrt(np.outer(variances, variances))
    if np.max(np.abs(correlation - correlation.T)) > 1e-5:
        raise ValueError("covariance must be symmetric")
    spectrum = np.linalg.eigvalsh(correlation)
    if spectrum[0] < -1e-6 * spectrum[-1]:
        raise ValueError(
            "covariance must be positive semidefinite, but its correlation matrix has the "
            f"eigenvalue {spectrum[0]:.3g}"
        )


def risk_parity(
    covariance: Any, lower: Any = 0.0, upper: Any = 1.0, budgets: Any = None
) -> Problem:
    """Weights x = (w,) whose shares of the portfolio's variance meet their budgets:

        sum_i (w_i (C w)_i / (w'C w) / budget_i - 1)^2 / 2,    sum w = 1,  lower <= w <= upper

    `budgets` are equal by default, and are scaled to sum to 1. Unless a bound binds, the minimum
    is 0 and the weights are the unique long-only solution.
    """
    data = _checked(covariance, budgets)
    _checks.nonnegative("lower", lower)
    for name, bound in (("lower", lower), ("upper", upper)):
        if np.shape(bound) not in ((), data.budgets.shape):
            raise ValueError(f"{name} must be one number or one an asset, got {np.shape(bound)}")
    check_simplex(1.0, lower, upper, len(data.budgets))
    terms = (prox.simplex(1.0, lower, upper),)
    return Problem(h=_imbalance, G=half_squares, f=terms, args=data, hints=Hints(L_G=1.0))


def risk_parity_start(covariance: Any, budgets: Any = None) -> Blocks:
    """A start in the basin of the solution, which inverse volatility misses where assets hedge."""
    covariance = jnp.asarray(_arrays.take_floats("covariance", covariance))
    budgets = np.ones(len(covariance)) if budgets is None else budgets
    budgets = jnp.asarray(_arrays.take_floats("budgets", budgets))
    return (_barrier_descent(covariance, (budgets / budgets.sum()).astype(covariance.dtype)),)


@jax.jit
@full_precision()
def _barrier_descent(covariance: Array, budgets: Array) -> Array:
    """Damped Newton steps on w'C w / 2 - sum budgets log w, until every share is near its own."""

    def imbalance(w: Array) -> Array:
        return w * (covariance @ w) / budgets - 1

    def newton(carry: Any) -> Any:
        w, count = carry
        root = jnp.sqrt(budgets)
        scale = w / root
        move = solve_to(
            lambda v: v + scale * (covariance @ (scale * v)),
            root * imbalance(w),
            share=1e-2,
            limit=50,
        ).move
        relative = move / root
        return w * (1 - relative / jnp.maximum(1, jnp.max(relative) / 0.7)), count + 1

    w = jnp.sqrt(budgets / jnp.diagonal(covariance))
    w /= jnp.sqrt(jnp.maximum(w @ covariance @ w, jnp.finfo(w.dtype).eps))
    w = lax.while_loop(
        lambda c: (jnp.max(jnp.abs(imbalance(c[0]))) > 0.3) & (c[1] < 50), newton, (w, 0)
    )[0]
    return w / jnp.sum(w)
