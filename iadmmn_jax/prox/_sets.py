"""Constraints that couple the entries of a block."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from optax import tree as ot

from iadmmn_jax._tracing._closure import as_tree
from iadmmn_jax._util import _checks
from iadmmn_jax._util._trees import Tree, norm, ratio, tmap, total

from ._term import Term, indicator, parameter, real_only, slack


def _length(x: Tree) -> Array:
    return norm(tmap(jnp.abs, x))


def _projection_value(project: Any, arguments: Any, x: Tree) -> Array:
    return indicator(_length(ot.sub(project(x, *arguments), x)) <= slack(x) * _length(x))


def _projection_prox(project: Any, arguments: Any, v: Tree, step: Any) -> Tree:
    return project(v, *arguments)


def projection(project: Callable[..., Tree], *arguments: Any, convex: bool = True) -> Term:
    """The constraint that `project(x, *arguments)` leaves x where it is.

    Every function in `optax.projections` fits. Pass `convex=False` for a sphere.

    >>> import iadmmn_jax as ia, jax.numpy as jnp, optax
    >>> ball = ia.prox.projection(optax.projections.projection_l1_ball, 2.0)
    >>> ball.prox(jnp.array([3.0, 0.5]), 1.0).tolist()
    [2.0, 0.0]
    """
    if not callable(project):
        raise TypeError(f"project must be a function, got {project!r}")
    convex = convex and not getattr(project, "__name__", "").endswith("sphere")
    bound = as_tree(project), tuple(map(parameter, arguments))
    return Term(Partial(_projection_value, *bound), Partial(_projection_prox, *bound), convex)


def _simplex_value(total: Any, lower: Any, upper: Any, x: Tree) -> Array:
    flat = ravel_pytree(x)[0]
    on_plane = jnp.abs(jnp.sum(flat) - total) <= slack(x) * jnp.sum(jnp.abs(flat))
    return indicator((on_plane, flat >= jnp.ravel(lower), flat <= jnp.ravel(upper)))


def _simplex_prox(total: Any, lower: Any, upper: Any, v: Tree, step: Any) -> Tree:
    """clip(v - shift), for the shift that gives the total. optax's has no bounds, and sorts."""
    flat, unravel = ravel_pytree(real_only("simplex", v))
    lower, upper = (jnp.broadcast_to(jnp.ravel(b), flat.shape) for b in (lower, upper))

    def excess(flat: Array, shift: Array, total: Any, lower: Array, upper: Array) -> Any:
        moved = flat - shift
        free = (moved > lower) & (moved < upper)
        clipped = jnp.where(free, moved, jnp.where(moved <= lower, lower, upper))
        return clipped, jnp.sum(clipped) - total, free

    fixed = lax.stop_gradient((flat, jnp.asarray(total, flat.dtype), lower, upper))

    def search(carry: Any) -> Any:
        # Newton's method on a piecewise linear function, inside a bracket.
        shift, low, high, count, _ = carry
        clipped, error, free = excess(fixed[0], shift, *fixed[1:])
        low, high = jnp.where(error > 0, shift, low), jnp.where(error > 0, high, shift)
        newton = shift + ratio(error, jnp.sum(free), jnp.inf)
        following = jnp.where((newton > low) & (newton < high), newton, (low + high) / 2)
        found = jnp.abs(error) <= 8 * jnp.finfo(flat.dtype).eps * jnp.sum(jnp.abs(clipped))
        found |= (newton == shift) | (following == shift)
        return jnp.where(found, shift, following), low, high, count + 1, found

    high = jnp.max(fixed[0] - fixed[2])
    low = jnp.min(fixed[0] - jnp.minimum(fixed[3], fixed[2] + fixed[1] - jnp.sum(fixed[2])))
    start = (jnp.clip((jnp.sum(fixed[0]) - fixed[1]) / flat.size, low, high), low, high, 0, False)
    shift = lax.while_loop(lambda c: ~c[4] & (c[3] < 100), search, start)[0]
    # A last Newton step removes the rounding of the shift, and carries the derivative.
    clipped, error, free = excess(flat, shift, total, lower, upper)
    result = clipped - free * ratio(error, jnp.sum(free))
    return unravel(jnp.where(result < lower, lower, jnp.where(result > upper, upper, result)))


def check_simplex(total: Any, lower: Any, upper: Any, entries: int | None) -> None:
    if _checks.is_traced((total, lower, upper)):
        return
    _checks.finite("total", total)
    _checks.finite("lower", lower)
    feasible = np.all(np.less_equal(lower, upper))
    if entries is not None:
        least, most = (np.sum(np.broadcast_to(np.ravel(b), entries)) for b in (lower, upper))
        margin = 1e-6 * abs(total)
        feasible &= least - margin <= total <= most + margin
    if not feasible:
        raise ValueError(
            "the bounds leave no feasible point: lower must be at most upper, with "
            f"sum(lower) <= {total:g} <= sum(upper)"
        )


def _on_slices(function: Callable[..., Array], axis: int, *arrays: Any) -> Array:
    """Of the slices along `axis` of the last array, to which the others broadcast."""
    v = arrays[-1]
    if not -v.ndim <= axis < v.ndim:
        raise ValueError(f"axis is {axis}, but the block has shape {v.shape}")
    moved = [jnp.moveaxis(jnp.broadcast_to(a, v.shape), axis, -1) for a in arrays]
    result = jax.vmap(function)(*(a.reshape(-1, v.shape[axis]) for a in moved))
    return result if result.ndim == 1 else jnp.moveaxis(result.reshape(moved[-1].shape), -1, axis)


@functools.cache
def along_axis(value: Any, prox: Any, axis: int) -> tuple[Any, Any]:
    """The functions of one constraint for each slice. A parameter may differ by slice."""
    if not isinstance(axis, int | np.integer):
        raise TypeError(f"axis must be a whole number or None, got {axis!r}")

    def of_all(*inputs: Any) -> Array:
        *settings, x = inputs
        return total(tmap(lambda v: _on_slices(value, axis, *settings, v), x))

    def project(*inputs: Any) -> Tree:
        *settings, x, _ = inputs
        return tmap(lambda v: _on_slices(lambda *own: prox(*own, 1.0), axis, *settings, v), x)

    return of_all, project


def _simplex_slice_value(total: Array, *rest: Array) -> Array:
    return _simplex_value(total[0], *rest)


def _simplex_slice_prox(total: Array, *rest: Any) -> Tree:
    return _simplex_prox(total[0], *rest)


def simplex(
    total: Any = 1.0, lower: Any = 0.0, upper: Any = np.inf, axis: int | None = None
) -> Term:
    """The constraints sum(x) = total and lower <= x <= upper. Convex.

    The sum is over the whole block; or along `axis`, so that with 1 each row has that total.
    """
    _checks.scalar("total", total)
    settings = parameter(total), parameter(lower), parameter(upper)
    entries = max(np.size(settings[1]), np.size(settings[2])) if axis is None else 1
    check_simplex(*settings, entries if entries > 1 else None)
    if not _checks.is_traced(settings) and np.all(np.equal(lower, 0)):
        _checks.nonnegative("total", total)
    value, prox = _simplex_value, _simplex_prox
    if axis is not None:
        value, prox = along_axis(_simplex_slice_value, _simplex_slice_prox, axis)
    return Term(Partial(value, *settings), Partial(prox, *settings), True)


@functools.cache
def top_k(k: int, axis: int | None = None) -> Term:
    """At most k entries are nonzero: of the block, or of each slice along `axis`. Not convex."""
    _checks.count("k", k)

    def value(x: Tree) -> Array:
        return indicator(jnp.count_nonzero(ravel_pytree(x)[0]) <= k)

    def prox(v: Tree, step: Any) -> Tree:
        flat, unravel = ravel_pytree(v)
        kept = lax.top_k(jnp.abs(flat), min(k, flat.size))[1]
        return unravel(jnp.zeros_like(flat).at[kept].set(flat[kept]))

    return Term(value, prox) if axis is None else Term(*along_axis(value, prox, axis))
