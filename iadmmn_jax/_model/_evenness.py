"""Whether one curvature can stand for all the entries of G, and one for each block of F.

The alternating and secant forms assume so. Under uneven weights they crawl.
"""

import jax
import jax.numpy as jnp
from jax import Array

from iadmmn_jax._tracing._closure import full_precision
from iadmmn_jax._util._checks import is_traced
from iadmmn_jax._util._trees import Blocks, Tree, fill, largest, probe, ratio, tmap, total

from ._curvature import hessian_product
from ._model import Bound, Model

_MOST_SPREAD = 300  # of the largest curvature over the typical one


def measure_evenness(bound: Bound, x: Blocks) -> bool | None:
    """The answer, or None where the data is traced. It does not depend on the values in x."""
    if is_traced(bound):
        return None
    layout = jax.tree.flatten(tmap(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x))
    with jax.ensure_compile_time_eval():
        return bool(_is_even((layout[1], tuple(layout[0])), bound))


def _curvatures(function: Tree, at: Tree) -> Tree:
    """The size of each row of the Hessian."""
    image = hessian_product(function, at)(tmap(jnp.sign, probe(at)))
    return tmap(lambda v: jnp.where(jnp.isfinite(v), jnp.abs(v), 0), image)


def _typical(curvatures: Tree) -> Array:
    """The geometric mean of those that are not 0."""
    logs = total(tmap(lambda d: jnp.log(jnp.where(d > 0, d, 1)), curvatures))
    return jnp.exp(ratio(logs, total(tmap(lambda d: (d > 0).astype(d.dtype), curvatures))))


@jax.jit(static_argnums=0)
def _is_even(layout: Tree, bound: Bound) -> Array:
    model, x = Model(bound), fill(layout[0].unflatten(layout[1]), 1)
    with full_precision():
        of_G, of_F = _curvatures(model.G, fill(model.y_like, 0)), _curvatures(model.F, x)
    even = largest(of_G) <= _MOST_SPREAD * _typical(of_G)
    for block in of_F:
        # A penalty on a few entries only is uneven, whatever its weight.
        covered = jnp.mean(jnp.stack([jnp.mean(d > 0) for d in jax.tree.leaves(block)]))
        spread = largest(block) > _MOST_SPREAD * _typical(block)
        even &= ~spread & ((covered == 0) | (covered >= 0.5))
    return even
