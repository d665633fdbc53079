"""The first penalty of each row, from the sizes of the objective and of the rows at the start."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from optax import tree as ot

from iadmmn_jax._model._curvature import hessian_product
from iadmmn_jax._model._diagonals import row_reach
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._model._y_terms import TermsOnY
from iadmmn_jax._stopping._goal import default_tolerance
from iadmmn_jax._util._trees import Blocks, Tree, fill, norm, probe, ratio, size, tmap, total
from iadmmn_jax.prox import Term

_STIFFNESS = 10  # of the penalty over the objective, as in Birgin and Martinez's ALGENCAN
_SHARP = 0.1  # the share of the median residual that a loss's envelope may round off


def mean(tree: Tree) -> Array:
    return total(tree) / size(tree)


def natural_sizes(x: Blocks) -> Blocks:
    """|x|; an entry at 0 takes the mean size of the others, or 1."""
    typical = ratio(total(tmap(jnp.abs, x)), total(tmap(lambda v: jnp.abs(jnp.sign(v)), x)), 1)
    return tmap(lambda v: jnp.where(v == 0, typical, jnp.abs(v)), x)


def first_penalty(model: Reduced, g: TermsOnY, x: Blocks) -> tuple[Tree, Array]:
    """The penalty, at which a move of each row by its own size costs the second result."""
    sizes, y = natural_sizes(x), model.h(x)
    slope = ot.mul(sizes, jax.grad(model.smooth)(x))
    curvature = ot.mul(sizes, hessian_product(model.smooth, x)(ot.mul(sizes, probe(x))))
    of_x = (norm(slope) + norm(curvature) + jnp.abs(model.f(x)) / size(x) ** 0.5) / size(x) ** 0.5
    of_y = sum(g.each(lambda term, part: _finite(jnp.abs(term.value(part))) / size(part), y))
    cost = _STIFFNESS * _finite(of_x) + of_y
    cost = jnp.where(cost > 0, cost, 1)

    nearest = g.prox(y, fill(y, jnp.finfo(model.dtype).max ** 0.25))
    rows = tmap(
        lambda r, v: _finite(r) + jnp.abs(v), row_reach(model.h, x, sizes), ot.sub(y, nearest)
    )
    rows = tmap(
        lambda r: jnp.where(r > 0, r, ratio(total(rows), size(rows) * (total(rows) > 0), 1)), rows
    )
    rows = g.allowed(g.replace(_with_values, rows, y), mean)
    return tmap(lambda r: cost / r / r, rows), cost


def sharpened(model: Reduced, g: TermsOnY, y: Tree, penalty: Tree) -> Tree:
    """Where a loss g is the whole objective, its envelope must not round off a typical residual.

    With a softer one, the multipliers of a nonlinear h lead x far from the start's valley.
    """
    if model.traced.F is not None or model.has_terms:
        return penalty

    def part(term: Term, rho: Tree, y: Tree) -> Tree:
        sizes = jnp.abs(ravel_pytree(y)[0])
        least = _finite(ratio(jnp.abs(term.value(y)), jnp.sum(sizes) * _SHARP * jnp.median(sizes)))
        return tmap(lambda r: jnp.maximum(r, least), rho)

    return g.replace(part, penalty, y)


def resolving_penalty(first: Tree, rounding: Tree, objective: Array) -> Tree:
    """The most at which the multipliers are still accurate enough; at least the `first`.

    A multiplier errs by the penalty times its row's rounding. That costs its square, over the
    problem's own curvature, for which the first penalty stands.
    """
    allowed = default_tolerance(objective.dtype) * objective / size(rounding)

    def entry(first: Array, rounding: Array) -> Array:
        return jnp.maximum(first, ratio(jnp.sqrt(allowed) * jnp.sqrt(first), rounding, jnp.inf))

    return tmap(entry, first, rounding)


def _with_values(term: Term, rows: Tree, y: Tree) -> Tree:
    """For a loss, unlike a constraint, the size of y itself matters."""
    loss = _finite(term.value(y)) != 0
    return tmap(lambda row, v: row + loss * jnp.abs(v), rows, y)


def _finite(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)
