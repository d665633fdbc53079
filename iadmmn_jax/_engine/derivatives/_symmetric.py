"""The tangents of a solve with no g, by conjugate gradients.

A solution is a fixed point of  x = prox(x - T grad(x))  for the problem with y eliminated. With P
the Jacobian of the proximal map and H the Hessian, its tangent solves (I - P + P T H) dx = b.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._curvature import fixed_point_system, hessian_product
from iadmmn_jax._stopping._gradient import with_subgradient
from iadmmn_jax._util._conjugate_gradients import solve_to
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
_ROUNDINGS = 64  # of a right side, which the products with the Hessian leave
_MOST_PASSES = 12
_LATER_SHARE = 0.1  # of its own residual, which a pass after the first may leave
_MOST_DRIFT = 0.01  # of the solution, in the last pass


def moves(
    model_at: Any,
    parameters: Any,
    directions: Any,
    at: PrimalDual,
    steps: Blocks,
    residual: Array,
    metric: LinearMap | None,
) -> tuple[Blocks, None]:
    """Of x, at a point that is stationary up to this scaled `residual`.

    `metric` is about the inverse of the Hessian.
    """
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

    def precondition(u: Blocks) -> Blocks:
        return u if metric is None else ot.div(metric(ot.div(u, root)), root)

    solver = functools.partial(_solve_or_nan, uncertainty=uncertainty, precondition=precondition)
    u = lax.custom_linear_solve(symmetric, right, solver, symmetric=True)
    return ot.add(shift, ot.mul(root, P(u))), None


class _Refinement(NamedTuple):
    solution: Blocks
    residual: Blocks
    drift: Array  # the last pass's change, over the solution
    passes: Array
    going: Array


def _solve_or_nan(
    symmetric: LinearMap, right: Blocks, uncertainty: Array, precondition: LinearMap
) -> Blocks:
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

    def explained(residual: Blocks) -> Array:
        return norm(residual) <= (_LEAK * uncertainty + _ROUNDINGS * eps) * norm(right)

    def refine(state: _Refinement) -> _Refinement:
        share = jnp.where(state.passes == 1, eps**0.6, _LATER_SHARE)
        end = solve_to(shifted, state.residual, share, limit, precondition)
        solution = ot.add(state.solution, end.move)
        residual, drift = ot.sub(right, symmetric(solution)), ratio(norm(end.move), norm(solution))
        settling = (drift > eps**0.5) & ((drift > _MOST_DRIFT) | (drift < 0.7 * state.drift))
        going = settling & ~explained(residual) & (state.passes < _MOST_PASSES)
        return _Refinement(solution, residual, drift, state.passes + 1, going)

    start = _Refinement(fill(right, 0), right, noise_floor + jnp.inf, jnp.int32(1), jnp.bool_(True))
    u, residual, drift, _, _ = lax.while_loop(lambda state: state.going, refine, start)
    # The residual is large where conjugate gradients broke down.
    solved = (drift <= _MOST_DRIFT) & (norm(residual) <= 0.1 * norm(right)) | explained(residual)
    return tmap(lambda leaf: jnp.where(solved, leaf, jnp.nan), u)
