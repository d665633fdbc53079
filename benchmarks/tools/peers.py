"""The solvers that a user might pick in place of ours.

L-BFGS is timed with the compiler options of `solve` and without, and the faster counts.
"""

import contextlib
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

from benchmarks.tools.races import logistic_objective as objective
from iadmmn_jax._tracing._compile import compiler_options

LONGEST = 20_000


def _iterate(step, x, state, steps):
    """The last x, and the objective before each step."""

    def body(k, carry):
        x, state, value = step(*carry[:2])
        return x, state, carry[2].at[k].set(value, mode="drop")

    values = jnp.full(LONGEST, jnp.nan, jax.tree.leaves(x)[0].dtype)
    x, _, values = lax.fori_loop(0, steps, body, (x, state, values))
    return x, values


def lbfgs(function, x, data, steps, armijo=False):
    """With optax's own zoom line search, or with a leaner one that only backtracks."""
    backtracking = optax.scale_by_backtracking_linesearch(30, decrease_factor=0.5, store_grad=True)
    optimiser = optax.lbfgs(linesearch=backtracking) if armijo else optax.lbfgs()

    def value_of(x):
        return function(x, data)

    def step(x, state):
        value, gradient = optax.value_and_grad_from_state(value_of)(x, state=state)
        move, state = optimiser.update(
            gradient, state, x, value=value, grad=gradient, value_fn=value_of
        )
        return optax.apply_updates(x, move), state, value

    return _iterate(step, x, optimiser.init(x), steps)


def adam(function, x, data, steps, rate, record=True):
    """Adam needs no objective, so it is timed without one."""
    optimiser = optax.adam(rate)

    def step(x, state):
        value, gradient = jax.value_and_grad(function)(x, data)
        move, state = optimiser.update(gradient, state)
        return optax.apply_updates(x, move), state, value if record else 0

    return _iterate(step, x, optimiser.init(x), steps)


def gradient_descent(x, data, steps, record=True):
    """The paper's baseline. `reg` may be (lambda_d, lambda_t)."""
    Y, c, reg = data
    lambda_d, lambda_t = reg if isinstance(reg, tuple) else (reg, reg)
    weight = 1 + (c - 1) * Y
    L_G = jnp.max(weight) / 4

    def slope(U, V):
        return weight * jax.nn.sigmoid(U @ V) - c * Y

    def step(x, state):
        U, V = x
        ridge = lambda_d / 2 * jnp.sum(U**2) + lambda_t / 2 * jnp.sum(V**2)
        value = objective(x, (Y, c, 0)) + ridge if record else 0
        U -= (slope(U, V) @ V.T + lambda_d * U) / (
            L_G * jnp.linalg.eigvalsh(V @ V.T)[-1] + lambda_d
        )
        V -= (U.T @ slope(U, V) + lambda_t * V) / (
            L_G * jnp.linalg.eigvalsh(U.T @ U)[-1] + lambda_t
        )
        return (U, V), state, value

    return _iterate(step, x, (), steps)


@functools.cache
def compiled(solver, *arguments, tuned=True, **settings):
    options = compiler_options() if tuned else None
    return jax.jit(functools.partial(solver, *arguments, **settings), compiler_options=options)


_value = jax.jit(objective)
_gradients = [jax.jit(lambda x, data, i=i: jax.grad(objective)(x, data)[i]) for i in (0, 1)]


class _Clock:
    """Collects (seconds, objective) until the time is up, without counting its own work."""

    def __init__(self, budget):
        self.budget, self.points, self.began = budget, [], time.perf_counter()

    def note(self, value_of):
        paused = time.perf_counter()
        self.points.append((paused - self.began, float(value_of())))
        self.began += time.perf_counter() - paused
        if self.points[-1][0] > self.budget:
            raise StopIteration


def scipy_lbfgs(x, data, budget):
    """SciPy's L-BFGS-B on the jitted objective."""
    flat, unravel = ravel_pytree(x)

    @jax.jit
    def evaluate(vector, data):
        return jax.value_and_grad(lambda v: objective(unravel(v), data))(vector)

    def function(vector):
        value, gradient = evaluate(vector.astype(flat.dtype), data)
        return float(value), np.asarray(gradient, float)

    function(np.asarray(flat))
    clock, options = _Clock(budget), {"maxiter": LONGEST, "maxfun": LONGEST, "ftol": 0, "gtol": 0}
    minimize(
        function,
        np.asarray(flat, float),
        jac=True,
        method="L-BFGS-B",
        options=options,
        callback=lambda intermediate_result: clock.note(lambda: intermediate_result.fun),
    )
    return np.array(clock.points).T


def ipalm(x, data, budget, inertia):
    """pyproximal's iPALM, with jitted gradients and the exact block constants."""
    from pyproximal import L2
    from pyproximal.optimization.palm import iPALM
    from pyproximal.utils.bilinear import LowRankFactorizedMatrix

    (U, V), (Y, c, reg) = map(np.asarray, x), data
    smooth, L_G = (Y, c, 0 * reg), max(float(c), 1) / 4

    class Loss(LowRankFactorizedMatrix):
        def gradx(self, u):
            return np.asarray(
                _gradients[0]((u.reshape(U.shape), self.y.reshape(V.shape)), smooth)
            ).ravel()

        def grady(self, v):
            return np.asarray(
                _gradients[1]((self.x.reshape(U.shape), v.reshape(V.shape)), smooth)
            ).ravel()

        def lx(self, u):
            return L_G * float(_top_eigenvalue(u.reshape(U.shape).T))

        def ly(self, v):
            return L_G * float(_top_eigenvalue(v.reshape(V.shape)))

    loss = Loss(U, V, np.zeros(1))
    loss.gradx(U), loss.grady(V), loss.lx(U), loss.ly(V)
    clock, ridge = _Clock(budget), L2(sigma=float(reg))

    def note(u, v):
        clock.note(lambda: _value((u.reshape(U.shape), v.reshape(V.shape)), data))

    with contextlib.suppress(StopIteration):
        iPALM(
            loss, ridge, ridge, U.ravel(), V.ravel(), a=[inertia] * 2, niter=LONGEST, callback=note
        )
    return np.array(clock.points).T


@jax.jit
def _top_eigenvalue(wide):
    return jnp.linalg.eigvalsh(wide @ wide.T)[-1]
