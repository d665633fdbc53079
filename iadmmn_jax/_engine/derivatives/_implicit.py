"""Differentiate a solve by the implicit function theorem: one rule, with three linear solvers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from optax import tree as ot

from iadmmn_jax._engine._loop import Limits, Loop, Start
from iadmmn_jax._engine._solution import Solution, State
from iadmmn_jax._engine.batches._vmap import solve_in_turn
from iadmmn_jax._model._model import Model, Reduced, TracedProblem
from iadmmn_jax._stopping._goal import default_tolerance
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    dot,
    fill,
    flatten,
    leaves,
    tmap,
    total,
)
from iadmmn_jax.methods._base import Iteration, PrimalDual, Record

from . import _least_norm, _sparse, _symmetric


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_solve(
    history: int, traced: TracedProblem, start: Start | State, limits: Limits
) -> Any:
    return solve_in_turn(history, (traced, start, limits))


def _solve_jvp(history: int, primals: Any, tangents: Any) -> Any:
    traced = primals[0]
    solution, record = result = differentiable_solve(history, *primals)
    values, structure = flatten(traced)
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
        iteration = Loop(lax.stop_gradient(traced), primals[1]).iteration
        found = _tangents(model_at, parameters, masked, solution, record, iteration)
        x, y, multiplier, objective = _nan_unless(reached, found, directions)
    tangent = dataclasses.replace(blank[0], x=x, y=y, multiplier=multiplier, objective=objective)
    return result, (tangent, blank[1])


differentiable_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _solver_for(
    model: Reduced, solution: Solution, record: Record, iteration: Iteration
) -> tuple[Callable[..., tuple[Blocks, Tree]], PrimalDual, Blocks]:
    """What gives the moves of x and of g's subgradient; with the point and its proximal steps."""
    steps = lax.stop_gradient(record.steps)
    if model.traced.g is not None:
        factored = record.point.sums is not None  # such a point comes from sparse factors
        return (_sparse if factored else _least_norm).moves, lax.stop_gradient(record.point), steps
    x = model.extend(solution.x, solution.y)
    steps = tmap(lambda t, v: jnp.broadcast_to(t, v.shape), (*steps, fill(x[-1], 1))[: len(x)], x)
    moves = functools.partial(
        _symmetric.moves,
        residual=solution.residuals.worst,
        metric=iteration.inverse_metric(lax.stop_gradient(x)),
    )
    return moves, PrimalDual(x, None, None, None), steps


def _tangents(
    model_at: Any,
    parameters: Any,
    directions: Any,
    solution: Solution,
    record: Record,
    iteration: Iteration,
) -> tuple[Blocks, Tree, Tree, Array]:
    """Of x, y, the multiplier and the objective."""
    model = model_at(parameters)
    moves, point, steps = _solver_for(model, solution, record, iteration)
    dx, du = moves(model_at, parameters, directions, point, steps)
    x, z, u, penalty = point[:4]
    steps = tuple(model.steps_for(i, block) for i, block in enumerate(steps))
    gradient = model.lagrangian_gradient(x, u)

    def outputs(x: Blocks, u: Tree, parameters: Any) -> tuple[Tree, Tree]:
        other = model_at(parameters)
        return (y := other.h(x)), other.original.multiplier_at(y, u)

    def objective(parameters: Any) -> Array:
        # The envelope theorem: x and z matter only where a term's own parameters move them.
        other = model_at(parameters)
        moved = other.prox_all(ot.sub(x, ot.mul(steps, gradient)), steps)
        of_x = other.smooth(x) + other.f(moved) + dot(gradient, moved)
        if (g := other.traced.g) is None:
            return of_x
        held = g.prox(ot.add(z, ot.div(u, penalty)), penalty)
        return of_x + g.value(held) + dot(u, ot.sub(other.h(x), held))

    dy, d_multiplier = jax.jvp(outputs, (x, u, parameters), (dx, du, directions))[1]
    if model.traced.tiled and solution.y is None:
        dy = d_multiplier = None
    return dx[: model.blocks], dy, d_multiplier, jax.jvp(objective, (parameters,), (directions,))[1]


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
