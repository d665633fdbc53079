"""Standard errors by Laplace's approximation: the covariance is the inverse of the Hessian.

It is taken in float64, at the solution after some Newton steps. Only there can a direction that the
objective leaves free be told from one that it holds weakly.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve
from jax.tree_util import Partial

from iadmmn_jax._engine._solution import Solution
from iadmmn_jax._model._diagonals import FIRST_SWEEPS, equilibrate
from iadmmn_jax._model._model import Model, Reduced, TracedProblem
from iadmmn_jax._model._packing import as_blocks, cast_floats, through, unpack
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._model.binding._bind import trace_problem
from iadmmn_jax._tracing._closure import as_tree, trace_function
from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._conjugate_gradients import solve_to
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Blocks, Tree, is_complex, largest, probe, ravelled, size, tmap

_NEWTON_STEPS = 6  # at the most; each about squares the error
_MARGIN, _LEAST_SHIFT = (
    100,
    1e-13,
)  # the shift on the equilibrated Hessian: over that error, and its least
_LEAST_SHIFT_IN_PRODUCTS = 1e-9  # with less, conjugate gradients take long to meet a free direction
_FREE = 0.01  # an output is not determined if so much of its variance is owed to that shift
_ITERATIONS_AN_OUTPUT = 100  # about; the matrix takes a product for each unknown instead
_MOST_UNKNOWNS = 12_000  # in a matrix, which then takes a gigabyte
_CELLS = 2**21  # of h, in the products that are taken at once
_NEAR = 1e-9  # of an entry: a term that acts so near to it is active


def standard_errors(
    problem: Problem, solution: Solution, of: Callable[[Any], Tree] | None = None
) -> Tree:
    """The standard errors of `of(x)`, in its structure; by default those of x.

    The objective is taken as a negative log posterior, so a sum of squares must be in units of its
    noise. An error is infinite for what the objective does not determine, such as an entry of U
    under a rotation. A term f_i or g must not be active. Call it outside `jit` and `vmap`.

    >>> import iadmmn_jax as ia, jax.numpy as jnp
    >>> counts = jnp.array([20.0, 30.0, 50.0])
    >>> rate = ia.Problem(F=lambda x, _: jnp.sum(jnp.exp(x) - counts * x))
    >>> round(float(ia.standard_errors(rate, ia.solve(rate, 0.0), of=jnp.exp)), 3)
    3.333
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution from solve, got {type(solution).__name__}")
    if is_traced((problem, solution)) or np.ndim(solution.status):
        raise ValueError("standard_errors takes one solution, outside jit and vmap")
    if not solution.converged:
        raise ValueError(f"solution has not converged. {solution.message}")
    dtype = solution.objective.dtype
    with jax.enable_x64():
        x, packing = as_blocks(cast_floats(solution.x, np.float64))
        traced = trace_problem(problem, x, None, packing)
        if Model(traced).coupling.wide:
            raise ValueError("standard_errors needs an x that fixes y, but B is wide")
        given = Partial(_itself) if of is None else Partial(through, (packing,), None, as_tree(of))
        outputs = trace_function("of", given, np.float64, x, traces={})
        if is_complex(outputs.output):
            raise TypeError("of must return real numbers; give the real and imaginary parts apart")
        active, failed, errors = jax.device_get(_errors(traced, outputs, x))
    if names := [name for name, flag in active.items() if flag]:
        raise ValueError(
            f"the term {names[0]} is active at the solution, so the objective is not smooth there; "
            "fix the entries that it holds, and leave it out"
        )
    if failed:
        raise ValueError("the Hessian at the solution is not finite, or does not curve upwards")
    errors = tmap(lambda v: jnp.asarray(v, dtype), errors)
    return unpack(as_blocks(solution.x)[1], errors) if of is None else errors


def _itself(x: Blocks) -> Blocks:
    return x


def _active_terms(model: Reduced, x: Blocks) -> dict[str, Array]:
    """A term is idle if its proximal map leaves the points around x alone."""

    def moves(prox: Callable[[Tree], Tree], point: Tree) -> Array:
        near = tmap(lambda v, noise: _NEAR * noise * (jnp.abs(v) + _NEAR), point, probe(point))
        beside = (tmap(lambda v, d, s=sign: v + s * d, point, near) for sign in (1, -1))
        return largest([tmap(jnp.subtract, prox(other), other) for other in beside]) > 0

    found = {
        f"f[{i}]": moves(lambda v, i=i: model.prox(i, v, 1.0), x[i])  # type: ignore[misc]
        for i, term in enumerate(model.terms)
        if term is not None
    }
    if (g := model.traced.g) is not None:
        found["g"] = moves(lambda y: g.prox(y, tmap(jnp.ones_like, y)), model.h(x))
    return found


@jax.jit
@full_precision()
def _errors(traced: TracedProblem, outputs: Any, x: Blocks) -> tuple[Any, Array, Tree]:
    model, (flat, unravel) = Reduced(Model(traced)), ravel_pytree(x)
    slope, zeros = jax.grad(lambda v: model.smooth(unravel(v))), jnp.zeros_like(flat)
    rows = equilibrate(
        jax.linearize(slope, flat)[1], zeros, zeros, jnp.int32(FIRST_SWEEPS), jnp.int32(0)
    )
    units = lax.rsqrt(jnp.where(rows > 0, rows, 1))
    point, error = _polished(lambda u: units * slope(units * u), flat / units)
    linear = jax.linearize(lambda u: units * slope(units * u), point)[1]

    values, pull_back = jax.vjp(lambda u: ravelled(outputs(unravel(units * u))), point)
    batch = max(_CELLS // max(size(model.y_like), flat.size), 1)
    shift = _MARGIN * error + _LEAST_SHIFT
    if flat.size <= min(_ITERATIONS_AN_OUTPUT * (values.size + 1), _MOST_UNKNOWNS):
        columns = _for_each_unit(linear, flat, batch) + shift * jnp.eye(flat.size)
        solve = functools.partial(cho_solve, (jnp.linalg.cholesky(columns), True))
        batch = max(_CELLS // max(flat.size, values.size), 1)
    else:
        shift += _LEAST_SHIFT_IN_PRODUCTS
        solve = functools.partial(_solved, lambda u: linear(u) + shift * u)

    def variance(output: Array) -> Array:
        image = solve(row := pull_back(output)[0])
        whole, owed = row @ image, shift * image @ image
        return jnp.where(owed > _FREE * whole, jnp.inf, whole + owed)

    errors = jnp.sqrt(_for_each_unit(variance, values, batch))
    active = tmap(jnp.logical_or, *(_active_terms(model, at) for at in (x, unravel(units * point))))
    return active, jnp.any(jnp.isnan(errors)), ravel_pytree(outputs(x))[1](errors)


def _for_each_unit(function: Callable[[Array], Array], like: Array, batch: int) -> Array:
    """In whole batches, so that the function is compiled once."""
    places, batch = jnp.arange(like.size), min(batch, like.size)
    numbers = jnp.arange(-(-like.size // batch) * batch) % like.size
    results = lax.map(
        lambda k: function(1.0 * (places == k)), numbers, batch_size=batch if batch > 1 else None
    )
    return results[: like.size]


def _solved(product: Callable[[Array], Array], right: Array) -> Array:
    """Or NaN, where the matrix is not definite."""
    end = solve_to(product, right, 1e-7, 10 * right.size)
    return jnp.where(end.curvature < 0, jnp.nan, end.move)


def _polished(slope: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """By damped Newton steps. With the point comes its gradient, over its size."""

    def error_at(point: Array) -> Array:
        return jnp.linalg.norm(slope(point)) / jnp.maximum(jnp.linalg.norm(point), 1)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, error, count = carry
        gradient, linear = jax.linearize(slope, point)
        trial = point + solve_to(lambda u: linear(u) + 10 * error * u, -gradient, 1e-4, 1000).move
        better = (after := error_at(trial)) < error
        going = better & (_MARGIN * after > _LEAST_SHIFT)
        return (
            jnp.where(better, trial, point),
            jnp.fmin(after, error),
            jnp.where(going, count - 1, 0),
        )

    start = point, error_at(point), jnp.int32(_NEWTON_STEPS)
    return lax.while_loop(lambda carry: carry[2] > 0, step, start)[:2]
