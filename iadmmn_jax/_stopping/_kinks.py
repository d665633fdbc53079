"""Whether a run that has not converged ended on a kink of F or G."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._trees import Blocks, Tree, largest, probe, tmap, total

LEAST_STEPS = 1000  # a run that is cut sooner has not been held up
_NEAR = 1e-3  # of x: how far to look
_HALVINGS = 30  # of that distance, after which the slope of a smooth loss has no jump left
_JUMP = 0.03  # of the largest slope


def is_on_a_kink(model: Reduced, x: Blocks) -> Array:
    """Whether a slope of either jumps between two points just beside x."""
    move = tmap(lambda v, noise: _NEAR * noise * (jnp.abs(v) + jnp.mean(jnp.abs(v))), x, probe(x))
    ends = tmap(lambda v, d: jnp.stack([v - d, v + d]), x, move)
    ends = ends, jax.vmap(model.h)(ends)
    slopes_at = jax.vmap(jax.grad(lambda point: model.F(point[0]) + model.G(point[1])))

    def halved(_: Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        """Each entry keeps the half over which its slope changes more."""
        points = tmap(lambda v: jnp.stack([v[0], (v[0] + v[1]) / 2, v[1]]), carry[0])
        slopes = slopes_at(points)

        def kept(values: Array, slope: Array) -> Array:
            first = jnp.abs(slope[1] - slope[0]) > jnp.abs(slope[2] - slope[1])
            return jnp.where(first, values[:2], values[1:])

        return tmap(kept, points, slopes), tmap(kept, slopes, slopes)

    def jumps(wide: Array, narrow: Array) -> Array:
        return jnp.abs(narrow[1] - narrow[0]) > _JUMP * largest(wide)

    first = slopes_at(ends)
    return total(tmap(jumps, first, lax.fori_loop(0, _HALVINGS, halved, (ends, first))[1])) > 0
