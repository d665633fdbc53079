"""Differentiate a solve by the implicit function theorem.

A solution is a fixed point of  x = prox(x - T grad(x))  for the problem with y eliminated. With P
the Jacobian of the proximal map and H the Hessian, its tangent solves (I - P + P T H) dx = b.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.sparse.linalg import cg
from optax import tree as ot

from iadmmn_jax._engine._loop import Limits, Start
from iadmmn_jax._engine._solution import Solution, State
from iadmmn_jax._engine.batches._vmap import solve_in_turn
from iadmmn_jax._model._curvature import fixed_point_system, hessian_product
from iadmmn_jax._model._model import Bound, Model, Reduced
from iadmmn_jax._stopping._goal import default_tolerance
from iadmmn_jax._stopping._gradient import with_subgradient
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import (
    Blocks,
    LinearMap,
    Tree,
    dot,
    eps_of,
    fill,
    flatten,
    leaves,
    norm,
    ratio,
    size,
    tmap,
    total,
)

from . import _least_norm as _implicit_kkt

# Of the regularisation over the uncertainty in the eigenvalues. float32 has no room for more.
_MARGIN, _MARGIN_IN_FLOAT32 = 1000, 20
_LEAK = 5  # times that uncertainty: so much of a right side falls into a valley by error alone
_MOST_PASSES = 12
_MOST_DRIFT = 0.01  # of the solution, in the last pass


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_solve(history: int, bound: Bound, start: Start | State, limits: Limits) -> Any:
    return solve_in_turn(history, (bound, start, limits))


def _solve_jvp(history: int, primals: Any, tangents: Any) -> Any:
    bound = primals[0]
    solution, record = result = differentiable_solve(history, *primals)
    values, structure = flatten(bound)
    given = jax.tree.leaves(tangents[0], is_leaf=lambda t: isinstance(t, SymbolicZero))
    moving = [k for k, t in enumerate(given) if not isinstance(t, SymbolicZero)]

    def model_at(parameters: list[Array]) -> Reduced:
        replaced = dict(zip(moving, parameters, strict=True))
        return Reduced(Model(structure.unflatten(replaced.get(k, v) for k, v in enumerate(values))))

    def zero(leaf: Array) -> Any:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)

    blank = tmap(zero, result)
    with full_precision():
        parameters, directions = [values[k] for k in moving], [given[k] for k in moving]
        reached = solution.residuals.worst < default_tolerance(solution.objective.dtype)
        reached |= solution.converged
        # Transposed, this keeps a failed solve's NaN out of the parameters shared in a batch.
        masked = tmap(lambda d: jnp.where(reached, d, 0), directions)
        if bound.g is None:
            found = _tangents(model_at, parameters, masked, solution, record.steps)
        else:
            at = record.point, record.steps, solution.form == "interior"
            found = _implicit_kkt.tangents(model_at, parameters, masked, *at)
        x, y, multiplier, objective = _nan_unless(reached, found, directions)
    tangent = dataclasses.replace(blank[0], x=x, y=y, multiplier=multiplier, objective=objective)
    return result, (tangent, blank[1])


differentiable_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _tangents(
    model_at: Any, parameters: Any, directions: Any, solution: Solution, steps: Blocks
) -> Any:
    model = model_at(parameters)
    x = model.extend(solution.x, solution.y)
    steps = (*lax.stop_gradient(steps), fill(x[-1], 1))[: len(x)]
    steps = tmap(lambda t, v: jnp.broadcast_to(t, v.shape), steps, x)
    gradient = jax.grad(model.smooth)(x)
    forward = ot.sub(x, ot.mul(steps, gradient))

    def perturbed(parameters: Any) -> tuple[Blocks, Array]:
        other = model_at(parameters)
        mapped = other.prox_all(ot.sub(x, ot.mul(steps, jax.grad(other.smooth)(x))), steps)
        # The envelope theorem: x matters to the objective only where a constraint moves it.
        pushed = other.prox_all(forward, steps)
        return mapped, other.smooth(x) + other.f(pushed) + dot(gradient, pushed)

    shift, d_objective = jax.jvp(perturbed, (parameters,), (directions,))[1]
    P = jax.linearize(lambda point: model.prox_all(point, steps), forward)[1]
    symmetric, right = fixed_point_system(P, hessian_product(model.smooth, x), steps, shift, shift)
    root = tmap(jnp.sqrt, steps)
    slope = with_subgradient(model, x, gradient, steps)
    blur = ratio(norm(ot.mul(root, slope)), norm(ot.div(x, root)), 1)
    blur = lax.stop_gradient(jnp.minimum(blur, solution.residuals.worst))
    solver = functools.partial(_solve_or_nan, uncertainty=blur)
    u = lax.custom_linear_solve(symmetric, right, solver, symmetric=True)
    dx = ot.add(shift, ot.mul(root, P(u)))

    def outputs(x: Blocks, parameters: Any) -> Any:
        other = model_at(parameters)
        y = other.h(x)
        return y, other.original.multiplier_at(y)

    dy, d_multiplier = jax.jvp(outputs, (x, parameters), (dx, directions))[1]
    return dx[: model.blocks], dy, d_multiplier, d_objective


def _nan_unless(reached: Array, tangents: Tree, directions: Tree) -> Tree:
    """`tangents` if `reached`. Otherwise NaN; but in reverse mode, 0 for a cotangent of 0."""
    link = total(directions).real if leaves(directions) else 0

    def forward(_: Any, value: Array) -> Array:
        return jnp.where(reached, jnp.zeros_like(value), jnp.nan)

    def backward(_: Any, cotangent: Array) -> Array:
        return jnp.where(reached | (cotangent == 0), jnp.zeros_like(cotangent), jnp.nan)

    def spoil(tangent: Array) -> Array:
        # A linear solve is the one way to give a linear function a transpose of its own.
        spread = jnp.broadcast_to(link, tangent.shape).astype(tangent.dtype)
        poison = lax.custom_linear_solve(lambda v: v, spread, forward, backward)
        return jnp.where(reached, tangent, 0) + poison

    return tmap(spoil, tangents)


class _Refinement(NamedTuple):
    solution: Blocks
    drift: Array  # the last pass's change, over the solution
    passes: Array
    going: Array


def _solve_or_nan(symmetric: LinearMap, right: Blocks, uncertainty: Array) -> Blocks:
    """The solution of least norm, or NaN if there is none.

    The point is only nearly stationary, so eigenvalues below `blur` cannot be told from 0. Iterated
    Tikhonov regularisation settles on the other directions, and drifts along those. A right side
    that lies in them asks for a move along a valley of minima, or along one too flat to resolve.
    The drift shows that, where the residual would not; unless the point's own error explains it.
    """
    eps, limit = eps_of(right), min(10 * size(right) + 100, 20_000)
    margin = _MARGIN_IN_FLOAT32 if uncertainty.dtype == jnp.float32 else _MARGIN
    blur = margin * uncertainty + eps**0.65

    def shifted(u: Blocks) -> Blocks:
        return ot.add_scale(symmetric(u), blur, u)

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

    start = _Refinement(fill(right, 0), 0 * blur + jnp.inf, jnp.int32(1), jnp.bool_(True))
    u, drift, _, _ = lax.while_loop(lambda state: state.going, refine, start)
    # The residual is large where conjugate gradients broke down.
    left = ratio(norm(ot.sub(symmetric(u), right)), norm(right))
    solved = (drift <= _MOST_DRIFT) & (left <= 0.1) | (left <= _LEAK * uncertainty)
    return tmap(lambda leaf: jnp.where(solved, leaf, jnp.nan), u)
