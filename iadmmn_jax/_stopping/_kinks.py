"""Whether a run that has not converged ended on a kink of F or G."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._trees import Blocks, Tree, eps_of, largest, probe, tmap, total

LEAST_STEPS = 1000  # a run that is cut sooner has not been held up
_NEAR = 0.7  # a power of the rounding unit: 100 roundings in float32, as steps jam within a few
_JUMP = 0.01  # of the largest slope; and it must be 10 times what the curvature explains
_UNEXPLAINED = 10


def is_on_a_kink(model: Reduced, x: Blocks) -> Array:
    """Whether a slope of either jumps between two points just beside x."""
    shares = ot.scale(eps_of(x) ** _NEAR, probe(x))
    move = tmap(lambda v, share: share * (jnp.abs(v) + jnp.mean(jnp.abs(v))), x, shares)
    ends = tmap(lambda v, d: jnp.stack([v - d, v + d]), x, move)
    return _jumps(model.F, ends) | _jumps(model.G, jax.vmap(model.h)(ends))


def _jumps(function: Callable[[Tree], Array], ends: Tree) -> Array:
    across = tmap(lambda v: v[1] - v[0], ends)
    slopes, changes = jax.vmap(lambda end: jax.jvp(jax.grad(function), (end,), (across,)))(ends)
    least = _JUMP * largest(slopes)

    def jumps(slope: Array, change: Array) -> Array:
        return jnp.abs(slope[1] - slope[0]) > least + _UNEXPLAINED * jnp.max(jnp.abs(change), 0)

    return total(tmap(jumps, slopes, changes)) > 0
