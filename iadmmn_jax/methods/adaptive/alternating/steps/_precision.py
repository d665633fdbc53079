"""Mixed precision: on tensor cores, the early steps keep their large arrays in a short float type.

The checks are always in full precision, and so are the steps once they gain little beside what
that rounding would cost.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._util._trees import ratio
from iadmmn_jax.methods.adaptive.alternating._loss import Loss

from ._y_step import Split

# A round must gain this many times what errors of one rounding in each entry of y would lose.
_MARGIN = 30


def stored_as(dtype: Any, split: Split) -> Split:
    return split._replace(y=ot.cast(split.y, dtype), target=ot.cast(split.target, dtype))


def outweighs_rounding(dtype: Any, loss: Loss, gain: Array) -> Array:
    """`gain` is per entry of y, and infinite at the first check. G's slope also bounds it."""
    error = float(jnp.finfo(dtype).eps) / 4 * loss.y_size  # its root mean square
    gain = jnp.minimum(jnp.abs(gain), ratio(loss.slope**2, 2 * loss.mean_curvature, jnp.inf))
    return gain > _MARGIN * loss.mean_curvature / 2 * error**2
