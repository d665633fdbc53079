"""The losses of a table. Each is 0 where h fits its entry exactly."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.scipy.special import entr, logit, xlogy
from jax.tree_util import Partial

from iadmmn_jax._model._curvature import gradient_and_diagonal
from iadmmn_jax._model.low_rank._tiles import Terms
from iadmmn_jax._tracing._closure import as_tree
from iadmmn_jax._util._trees import ratio

LossFunction = Callable[[Array, Array], Array]

_SIZE = 10.0  # of the negative binomial; single-cell counts are usually given from 10 to 100
_LARGEST_LOG, _LEAST_MEAN = 40.0, 1e-12  # of an entry with no weight, so that its loss is finite
_RADIUS = 3  # times its size: an entry's own Newton step is no longer, as in the dense form


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Family:
    loss: Any
    link: Any = dataclasses.field(
        metadata=_STATIC, default=None
    )  # (the mean of some entries, their number) -> the h that fits them
    bias_reg: float = dataclasses.field(metadata=_STATIC, default=1.0)  # the default
    least: float = dataclasses.field(metadata=_STATIC, default=-np.inf)  # of the data
    most: float = dataclasses.field(metadata=_STATIC, default=np.inf)
    wanted: str = dataclasses.field(metadata=_STATIC, default="finite, or NaN where it is missing")
    in_units_of_data: bool = dataclasses.field(metadata=_STATIC, default=False)
    exponential: bool = dataclasses.field(
        metadata=_STATIC, default=False
    )  # whether the loss of a 0 is about exp(h), where that is small
    harmless: float = dataclasses.field(
        metadata=_STATIC, default=0.0
    )  # an h at which the loss is finite

    def takes(self, values: Any) -> Any:
        return (abs(values) < np.inf) & (values >= self.least) & (values <= self.most)

    def typical(self, offset: Array, axis: int | None) -> Array:
        """The one number that has about its effect on the mean of the entries along `axis`."""
        if self.link is not _log:
            return jnp.mean(offset, axis)
        return jax.nn.logsumexp(offset, axis) - np.log(
            offset.size if axis is None else offset.shape[axis]
        )

    def tamed(self, h: Array, values: Array) -> Array:
        """For entries with no weight. Nothing holds h there, so their loss might overflow."""
        if self.link is None:
            return jnp.where(
                jnp.abs(self.loss(lax.stop_gradient(h), values)) < np.exp(_LARGEST_LOG), h, 0
            )
        if self.harmless:
            return jnp.maximum(h, _LEAST_MEAN)
        return jnp.minimum(h, _LARGEST_LOG) if self.link is _log else h

    # What tiles ask for.

    def differs(self, values: Array) -> Array:
        return values != 0

    def of_zeros(self, h: Array) -> Terms:
        terms = self._terms(h, jnp.zeros_like(h))
        return terms._replace(curvature=None) if self.exponential else terms

    def of_listed(self, h: Array, values: Array) -> Terms:
        seen = ~jnp.isnan(values)
        terms = self._terms(jnp.where(seen, h, 0), jnp.where(seen, values, 0))
        return jax.tree.map(lambda part: jnp.where(seen, part, 0), terms)

    def _terms(self, h: Array, values: Array) -> Terms:
        if jnp.shape(losses := self.loss(h, values)) != h.shape:
            raise ValueError(
                "loss must return one value for each entry of a table that stays sparse"
            )
        slope, curvature = gradient_and_diagonal(lambda h: jnp.sum(self.loss(h, values)), h)
        least = (
            0
            if self.exponential
            else ratio(jnp.abs(slope), _RADIUS * (jnp.abs(h) + jnp.abs(values)))
        )
        return Terms(losses, slope, jnp.maximum(jnp.abs(curvature), least))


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


def _kullback_leibler(h: Array, data: Array) -> Array:
    return h - data - xlogy(data, h / jnp.where(data > 0, data, 1))


def _identity(mean: Array, count: Array) -> Array:
    return mean


def _logit(mean: Array, count: Array) -> Array:
    """Entries that are all alike count as if half of one more were not."""
    return logit(jnp.clip(mean, 0.5 / (count + 1), 1 - 0.5 / (count + 1)))


def _log(mean: Array, count: Array) -> Array:
    return jnp.log(jnp.where(mean > 0, mean, 0.5 / count))


_COUNTS = "counts, which are finite and not negative"
# The biases' ridges had the least held-out loss on film ratings and on which words posts use.
# Those of counts are so low that a fit matches the totals of columns with only a few.
_OF_VALUES: dict[str, Any] = {"link": _identity, "in_units_of_data": True, "bias_reg": 4.0}
_OF_COUNTS: dict[str, Any] = {"link": _log, "least": 0, "exponential": True, "bias_reg": 0.03}
_SHARES = "from 0 to 1 under the logistic loss"
_FAMILIES = {
    "squared": Family(Partial(_squared), **_OF_VALUES),
    "huber": Family(Partial(_huber), **_OF_VALUES),
    "logistic": Family(
        Partial(_logistic), _logit, least=0, most=1, wanted=_SHARES, exponential=True
    ),
    "poisson": Family(Partial(_poisson), wanted=_COUNTS, **_OF_COUNTS),
    "negative_binomial": Family(Partial(_negative_binomial), wanted=_COUNTS, **_OF_COUNTS),
    "kl": Family(
        Partial(_kullback_leibler),
        least=0,
        wanted="finite and not negative",
        harmless=1.0,
        **_OF_VALUES,
    ),
}


def family_of(loss: Any, with_kl: bool = False) -> Family:
    """The loss "kl" needs an h that stays positive."""
    if callable(loss):
        return Family(as_tree(loss))
    names = [name for name in _FAMILIES if with_kl or name != "kl"]
    if not isinstance(loss, str) or loss not in names:
        listed = ", ".join(map(repr, names))
        raise ValueError(f"loss must be one of {listed}, or a function of (h, data); got {loss!r}")
    return _FAMILIES[loss]
