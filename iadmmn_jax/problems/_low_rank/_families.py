"""The named losses of `low_rank`. Each is 0 where h fits its entry exactly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.special import entr, logit

_SIZE = 10.0  # of the negative binomial; single-cell counts are usually given from 10 to 100


class Family(NamedTuple):
    loss: Callable[[Array, Array], Array]
    link: Any = None  # (the mean of some entries, their number) -> the h that fits them
    least: float = -np.inf  # of the data
    most: float = np.inf
    wanted: str = "finite, or NaN where it is missing"
    in_units_of_data: bool = False


def _squared(h: Array, data: Array) -> Array:
    return (h - data) ** 2 / 2


def _huber(h: Array, data: Array) -> Array:
    return optax.huber_loss(h, data, delta=1.0)


def _logistic(h: Array, data: Array) -> Array:
    return jax.nn.softplus(h) - data * h - (entr(data) + entr(1 - data))


def _poisson(h: Array, counts: Array) -> Array:
    """Around the logarithm of each count, so that large counts do not cancel."""
    scale = jnp.where(counts > 0, counts, 1)
    excess = h - jnp.log(scale)
    return scale * jnp.exp(excess) - counts * (1 + excess)


def _negative_binomial(h: Array, counts: Array) -> Array:
    """A logistic loss on the share counts / (counts + size), in two parts that do not cancel."""
    odds, total = h - np.log(_SIZE), counts + _SIZE
    least = total * (entr(counts / total) + entr(_SIZE / total))
    return counts * jax.nn.softplus(-odds) + _SIZE * jax.nn.softplus(odds) - least


def _identity(mean: Array, count: Array) -> Array:
    return mean


def _logit(mean: Array, count: Array) -> Array:
    """Entries that are all alike count as if half of one more were not."""
    return logit(jnp.clip(mean, 0.5 / (count + 1), 1 - 0.5 / (count + 1)))


def _log(mean: Array, count: Array) -> Array:
    return jnp.log(jnp.where(mean > 0, mean, 0.5 / count))


_COUNTS = "counts, which are finite and not negative"
_FAMILIES = {
    "squared": Family(_squared, _identity, in_units_of_data=True),
    "huber": Family(_huber, _identity, in_units_of_data=True),
    "logistic": Family(_logistic, _logit, 0, 1, "from 0 to 1 under the logistic loss"),
    "poisson": Family(_poisson, _log, 0, wanted=_COUNTS),
    "negative_binomial": Family(_negative_binomial, _log, 0, wanted=_COUNTS),
}


def family_of(loss: Any) -> Family:
    if callable(loss):
        return Family(loss)
    if not isinstance(loss, str) or loss not in _FAMILIES:
        names = ", ".join(map(repr, _FAMILIES))
        raise ValueError(f"loss must be one of {names}, or a function of (h, data); got {loss!r}")
    return _FAMILIES[loss]
