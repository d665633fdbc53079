"""The two players of a least-squares GAN. Each player's turn is a `Problem`; the game is not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from iadmmn_jax._model._problem import Hints, Problem
from iadmmn_jax._tracing._closure import as_tree
from iadmmn_jax._util import _checks
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Blocks, dot

from ._losses import half_squares

Network = Callable[[Blocks, Array], Array]


class Judging(NamedTuple):
    real: Any
    fake: Any
    reg: Any


class Forging(NamedTuple):
    critic: Blocks
    noise: Any
    anchor: Any
    proximity: Any


def _verdicts(discriminator: Network, x: Blocks, data: Judging) -> tuple[Array, Array]:
    real, fake = discriminator(x, data.real), discriminator(x, data.fake)
    return (real - 1) / len(real) ** 0.5, (fake + 1) / len(fake) ** 0.5


def _weight_decay(x: Blocks, data: Judging) -> Array:
    return data.reg / 2 * dot(x, x)


def lsgan_discriminator(discriminator: Network, real: Any, fake: Any, reg: Any = 0.03) -> Problem:
    """The turn of `discriminator(x, samples)`, whose parameters are the blocks:

    mean (D(real) - 1)^2 / 2  +  mean (D(fake) + 1)^2 / 2  +  reg |x|^2 / 2
    """
    _checks.finite("real", real)
    _checks.finite("fake", fake)
    _checks.nonnegative("reg", reg)
    return Problem(
        h=Partial(_verdicts, as_tree(discriminator)),
        G=half_squares,
        F=_weight_decay,
        args=Judging(real, fake, _checks.as_number(reg)),
        hints=Hints(L_G=1.0),
    )


def _forgeries(generator: Network, discriminator: Network, x: Blocks, data: Forging) -> Any:
    samples = generator(x, data.noise)
    weight = len(samples) ** -0.5
    drift = jnp.sqrt(data.proximity) * (samples - data.anchor)
    return weight * (discriminator(data.critic, samples) - 1), weight * drift


def lsgan_generator(
    generator: Network,
    discriminator: Network,
    critic: Blocks,
    noise: Any,
    anchor: Any,
    proximity: Any = 10.0,
) -> Problem:
    """The turn of `generator(x, noise)`, against the discriminator with parameters `critic`:

        mean (D(G(noise)) - 1)^2 / 2  +  proximity mean |G(noise) - anchor|^2 / 2

    `anchor` is the generator's last output for this noise. Without that term the best reply is
    to put every sample on the discriminator's favourite point.
    """
    _checks.finite("noise", noise)
    _checks.finite("anchor", anchor)
    _checks.nonnegative("proximity", proximity)
    return Problem(
        h=Partial(_forgeries, as_tree(generator), as_tree(discriminator)),
        G=half_squares,
        args=Forging(critic, noise, anchor, _checks.as_number(proximity)),
        hints=Hints(L_G=1.0),
    )


def fourier_discriminator(key: Array, dimension: int, lengths: Any, features: int = 32) -> Any:
    """A discriminator that is linear in random Fourier features, and its start.

    Its turn is convex, and it cannot grow spikes between samples, which steadies the game.
    `lengths` are the distances that it should resolve, each with this many `features`.
    """
    _checks.positive("lengths", lengths)
    scales = jnp.repeat(1 / jnp.atleast_1d(jnp.asarray(lengths, float)), features)
    frequencies = jax.random.normal(key, (dimension, len(scales))) * scales
    return Partial(_fourier, frequencies), (jnp.zeros(2 * len(scales)),)


@full_precision()
def _fourier(frequencies: Array, x: Blocks, samples: Array) -> Array:
    angles = samples @ frequencies
    return jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], 1) @ x[0] / angles.shape[1] ** 0.5
