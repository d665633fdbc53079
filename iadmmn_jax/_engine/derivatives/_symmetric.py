"""The tangents of a solve with no g, by conjugate gradients.

A solution is a fixed point of  x = prox(x - T grad(x))  for the problem with y eliminated. With P
the Jacobian of the proximal map and H the Hessian, its tangent solves (I - P + P T H) dx = b.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from optax import tree as ot

from iadmmn_jax._model._curvature import fixed_point_system, hessian_product
from iadmmn_jax._stopping._gradient import with_subgradient
from iadmmn_jax._util._trees import (
    Blocks,
    LinearMap,
    eps_of,
    fill,
    norm,
    ratio,
    size,
    tmap,
)
from iadmmn_jax.methods._base import PrimalDual

# Of the regularisation over the uncertainty in the eigenvalues. float32 has no room for more.
_MARGIN, _MARGIN_IN_FLOAT32 = 1000, 20
_LEAK = 5  # times that uncertainty: so much of a right side falls into a valley by error alone
_MOST_PASSES = 12
_MOST_DRIFT = 0.01  # of the solution, in the last pass


def moves(
    model_at: Any, parameters: Any, directions: Any, at: PrimalDual, steps: Blocks, residual: Array
) -> tuple[Blocks, None]:
    """Of x, at a point that is stationary up to this scaled `residual`."""
    model, x = model_at(parameters), at.x
    gradient = jax.grad(model.smooth)(x)
    forward = ot.sub(x, ot.mul(steps, gradient))

    def mapped(parameters: Any) -> Blocks:
        other = model_at(parameters)
        return other.prox_all(ot.sub(x, ot.mul(steps, jax.grad(other.smooth)(x))), steps)

    shift = jax.jvp(mapped, (parameters,), (directions,))[1]
    P = jax.linearize(lambda point: model.prox_all(point, steps), forward)[1]
    symmetric, right = fixed_point_system(P, hessian_product(model.smooth, x), steps, shift, shift)
    root = tmap(jnp.sqrt, steps)
    slope = with_subgradient(model, x, gradient, steps)
    uncertainty = ratio(norm(ot.mul(root, slope)), norm(ot.div(x, root)), 1)
    uncertainty = lax.stop_gradient(jnp.minimum(uncertainty, residual))
    solver = functools.partial(_solve_or_nan, uncertainty=uncertainty)
    u = lax.custom_linear_solve(symmetric, right, solver, symmetric=True)
    return ot.add(shift, ot.mul(root, P(u))), None


class _Refinement(NamedTuple):
    solution: Blocks
    drift: Array  # the last pass's change, over the solution
    passes: Array
    going: Array


def _solve_or_nan(symmetric: LinearMap, right: Blocks, uncertainty: Array) -> Blocks:
    """The solution of least norm, or NaN if there is none.

    The point is only nearly stationary, so tiny eigenvalues cannot be told from 0. Iterated
    Tikhonov regularisation settles on the other directions, and drifts along those. A right side
    that lies in them asks for a move along a valley of minima, or along one too flat to resolve.
    The drift shows that, where the residual would not; unless the point's own error explains it.
    """
    eps, limit = eps_of(right), min(10 * size(right) + 100, 20_000)
    margin = _MARGIN_IN_FLOAT32 if uncertainty.dtype == jnp.float32 else _MARGIN
    noise_floor = margin * uncertainty + eps**0.65

    def shifted(u: Blocks) -> Blocks:
        return ot.add_scale(symmetric(u), noise_floor, u)

    def refine(state: _Refinement) -> _Refinement:
        change = cg(shifted, ot.sub(right, symmetric(state.solution)), tol=eps**0.7, maxiter=limit)[
            0
        ]
        solution = ot.add(state.solution, change)
        drift = ratio(norm(change), norm(solution))
        settling = (drift > eps**0.5) & ((drift > _MOST_DRIFT) | (drift < 0.7 * state.drift))
        return _Refinement(
            solution, drift, state.passes + 1, settling & (state.passes < _MOST_PASSES)
        )

    start = _Refinement(fill(right, 0), 0 * noise_floor + jnp.inf, jnp.int32(1), jnp.bool_(True))
    u, drift, _, _ = lax.while_loop(lambda state: state.going, refine, start)
    # The residual is large where conjugate gradients broke down.
    left = ratio(norm(ot.sub(symmetric(u), right)), norm(right))
    solved = (drift <= _MOST_DRIFT) & (left <= 0.1) | (left <= _LEAK * uncertainty)
    return tmap(lambda leaf: jnp.where(solved, leaf, jnp.nan), u)
