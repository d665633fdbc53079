"""The second condition of the stopping test: the decrease that Newton's model still predicts.

In a narrow valley every entry of the gradient can be small, far from the minimum.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from optax import tree as ot

from iadmmn_jax._local._quadratic import Hessian, Quadratic, Subproblem
from iadmmn_jax._util._conjugate_gradients import Negligible
from iadmmn_jax._util._linalg import along
from iadmmn_jax._util._rounding import relative
from iadmmn_jax._util._trees import Blocks, Tree, eps_of, ratio, size, tmap, total

from ._goal import default_tolerance
from ._verdict import NEGLIGIBLE

_ROUNDINGS = 1.5  # of x; no method can do better in this precision
_SLACK = 100  # an entry's rounding excuses no more than this many times its own move
_VARIED = 0.2  # of the entries of h, which must show that a fit is exact
_MOST_NOISE = 0.85  # a power of the default tol: 4e-4 of the height in float32, 2e-7 in float64


class SecondCondition(NamedTuple):
    """At one point. None of its allowances grows with a constant in the objective."""

    height: Array  # of `Magnitudes`
    sizes: Blocks  # a `typical_size` of x
    curvature: Blocks  # the Hessian's diagonal

    def _energy(self, move: Blocks) -> Array:
        return total(tmap(lambda d, v: d * v * v, self.curvature, move))

    @property
    def _last_digits(self) -> Blocks:
        return ot.scale(_ROUNDINGS * eps_of(self.sizes), self.sizes)

    @property
    def extent(self) -> Array:
        """The squared size of x, in the curvature."""
        return self._energy(self.sizes)

    @property
    def blur(self) -> Array:
        """What the last digits of x are worth."""
        return (_ROUNDINGS * eps_of(self.sizes)) ** 2 * self.extent

    @property
    def _above_rounding(self) -> Array:
        """The most that can be gained. It is 0 for an exact fit."""
        return jnp.maximum(self.height - self.blur, 0)

    def negligible(self, tol: Any) -> Negligible:
        allowed = NEGLIGIBLE * tol * self.height
        decrease = allowed + self.blur
        unseen = allowed * ratio(self.height, self.extent, jnp.inf)
        unseen = jnp.where(self._above_rounding > 0, unseen, jnp.inf)
        return Negligible(decrease, jnp.minimum(eps_of(decrease) * decrease, unseen))

    def remaining(self, decrease: Array, move: Blocks, damping: float) -> Array:
        """Of the `decrease` that a model predicts for its `move`, without what the last digits of x
        would gain, and with what the model could not see.

        Its `damping`, a share of the diagonal, hides any direction whose curvature is lost in
        rounding, and leaves the slope there. Such a direction is taken to bend as late as it can:
        by the whole height, over a move as large as x. The last digits of a move show none.
        """
        excused = tmap(lambda d, v: jnp.minimum(d, _SLACK * jnp.abs(v)), self._last_digits, move)
        beyond = tmap(lambda d, v: jnp.maximum(jnp.abs(v) - d, 0), self._last_digits, move)
        slope = self._energy(ot.scale(damping, beyond))
        unseen = jnp.fmin(ratio(slope, self.height) * self.extent, self._above_rounding)
        left = jnp.maximum(decrease - self._energy(excused), 0) + unseen
        return jnp.where(jnp.isnan(left), jnp.inf, left)

    def residual(self, remaining: Array, noise: Any = 0.0) -> Array:
        """0 under the default tolerance, as rounding in a singular model predicts nearly that much.

        Measured `noise` excuses only a small share of the height, unless that is all noise.
        """
        default, height = default_tolerance(remaining.dtype), self.height
        noise = jnp.where(noise < height, jnp.minimum(noise, default**_MOST_NOISE * height), noise)
        residual = relative(remaining, NEGLIGIBLE * height + noise / default)
        return jnp.where(residual < default, 0, jnp.minimum(residual, 1))


def is_exact_fit(height: Array, h: Tree, curvature: Tree, tol: Any) -> Array:
    """Whether the misfit is under `tol` / 3 of the differences between entries of h.

    Steps that are not Newton's end some roundings short of an exact fit. An offset adds to no
    difference, and a row in other units to few. `curvature` is G's, in each entry of h.
    """
    tol = jnp.maximum(tol, default_tolerance(height.dtype))

    def varied(v: Array, d: Array) -> Array:
        differences = (v - _first_along(v, k) for k, length in enumerate(v.shape) if length > 1)
        counts = [
            jnp.sum(NEGLIGIBLE * d * (tol * u) ** 2 > 2 * height / size(h)) for u in differences
        ]
        return functools.reduce(jnp.minimum, counts) if counts else jnp.zeros((), int)

    return total(tmap(varied, h, curvature)) > _VARIED * size(h)


def _first_along(v: Array, axis: int) -> Array:
    """As a product. A slice of a sharded array is sent between devices, and a masked sum copies."""
    return along(jnp.eye(1, v.shape[axis], dtype=v.dtype), v, axis)


def undamped_problem(local: Quadratic, newton: Any, negligible: Negligible) -> Subproblem:
    """Newton's term is left out unless it is wanted, or exceeds the rest in some entry.

    Off the floor of a stiff valley, that term shortens the step and hides the descent.
    """
    model, metric = local.model, local.metric
    needed = total(tmap(jnp.greater, local.second_order, local.gauss_newton)) > 0
    return Subproblem(
        hessian=Hessian(irls=model.scalar(0), newton=newton | needed),
        damping=ot.scale(local.least_damping(metric), metric),
        steps=tmap(jnp.reciprocal, metric),
        undamped=jnp.bool_(True),
        negligible=negligible,
    )
