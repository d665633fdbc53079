"""Whether a run that has not converged ended on a kink of F or G."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._trees import Blocks, Tree, fill, largest, probe, ratio, tmap

LEAST_STEPS = 1000  # a run that is cut sooner has not been held up
_NEAR = 1e-3  # of x: how far to look
_HALVINGS = 22  # of that distance, which float32 resolves; a smooth loss then has no jump left
_JUMP = 0.03  # of the largest slope


def is_on_a_kink(model: Reduced, x: Blocks) -> Array:
    """Whether a slope of either jumps between two points just beside x."""
    move = tmap(lambda v, noise: _NEAR * noise * (jnp.abs(v) + jnp.mean(jnp.abs(v))), x, probe(x))

    def slopes(t: Array) -> Tree:
        point = ot.add_scale(x, t, move)
        return jax.grad(model.F)(point), jax.grad(model.G)(model.h(point))

    whole = jnp.array([-1, 1], model.dtype)
    units = tmap(jnp.max, lax.map(lambda t: tmap(largest, slopes(t)), whole))

    def change(span: Array) -> Array:
        zeros = fill((x, model.h_like), 0)  # a loop holds one table fewer than two calls would
        moved = lax.scan(lambda last, t: (ot.sub(slopes(t), last), None), zeros, span)[0]
        return largest(tmap(lambda d, unit: ratio(largest(d), unit), moved, units))

    def halved(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """The half over which some slope changes more, and that change."""
        low, high = carry[0]
        halves = jnp.array([[low, (low + high) / 2], [(low + high) / 2, high]])
        changes = lax.map(change, halves)
        return halves[jnp.argmax(changes)], jnp.max(changes)

    return lax.fori_loop(0, _HALVINGS, halved, (whole, model.scalar(0)))[1] > _JUMP
