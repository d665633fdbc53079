"""When a run has converged: it is stationary, it has stopped gaining, and a nudge leads nowhere."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._util._rounding import rounding
from iadmmn_jax._util._trees import Tree, dot, probe, ratio, size, tmap

_NEGLIGIBLE = 0.1  # a gain under this times tol times the objective's height counts as none
_WINDOW = 4  # the last quarter of the run must have gained no more; that also holds at a rate 1 / k
# The gains are summed from marks at checks. Each is up to this factor later than the one before,
# which is by how much a window can be longer than it must be.
_MARKS, _MARK_RATIO = 16, 1.075
_ROUND = 6  # steps; two are the shortest window, and in one a nudge grows out of a plain saddle
_NUDGE = 1e-3  # of each entry: far above its rounding, and undone in a few steps


class Progress(NamedTuple):
    """What a check knows of the run beside its residuals."""

    gain: Array  # since the last due check, summed from slopes where rounding hides it in values
    height: Array  # about the objective above its least value, whatever constant is added to it
    blur: Array  # the gain that a rounding of x would bring or lose
    stuck: Array  # no step lowers the objective


class Verdict(NamedTuple):
    marks: Array  # steps
    gains: Array  # since each of them
    # While a nudge is followed: the least tol that the point before it passed. Otherwise infinite.
    level: Array
    nudged_at: Array  # steps
    converged: Array

    @classmethod
    def first(cls, dtype: Any) -> "Verdict":
        marks, gains = jnp.zeros(_MARKS, jnp.int32), jnp.full(_MARKS, jnp.inf, dtype)
        return cls(marks, gains, jnp.full((), jnp.inf, dtype), jnp.int32(-1), jnp.bool_(False))

    def after(
        self,
        progress: Progress,
        now: tuple[Array, Array],
        before: tuple[Array, Array],
        steps: Array,
        tol: Any,
    ) -> tuple["Verdict", Array]:
        """The verdict at a check, and whether to keep the point that was nudged.

        `now` and `before` are the objective and the residual here and at that point.
        """
        objective, residual = now
        gains, window = self.gains + progress.gain, jnp.maximum(steps // _WINDOW, 2 * _ROUND)
        recent = jnp.min(jnp.where(self.marks <= steps - window, gains, jnp.inf))
        unit = _NEGLIGIBLE * progress.height + ratio(progress.blur, tol)
        level = jnp.fmax(
            residual, jnp.where(progress.stuck, 0, ratio(recent, unit, recent * jnp.inf))
        )

        negligible = tol * unit + rounding(objective)
        kept = (jnp.maximum(self.level, before[1]) < tol) & (before[0] - objective <= negligible)
        settled = (residual < tol) & (progress.gain <= tol * unit)
        back = settled & (objective - before[0] <= negligible) | (level < tol) | progress.stuck
        nudges = ~kept & (level < tol)

        place = jnp.log1p(steps.astype(gains.dtype)) / math.log(_MARK_RATIO)
        marked = jnp.arange(_MARKS) == place.astype(jnp.int32) % _MARKS
        verdict = Verdict(
            marks=jnp.where(marked, steps, self.marks),
            gains=jnp.where(marked, 0, gains),
            level=jnp.where(kept, self.level, jnp.where(nudges, level, jnp.inf)),
            nudged_at=jnp.where(nudges, steps, self.nudged_at),
            converged=kept & back & (steps - self.nudged_at >= _ROUND),
        )
        return verdict, kept


def nudge(x: Tree, curvature: Tree, height: Array) -> Tree:
    """A random move, the same in every run, of each entry by a small share of its size.

    An entry near 0 counts as large enough to hold its part of the `height`. With no curvature to
    tell that by, it counts as large as its array, or 1.
    """
    part = height / size(x)

    def move(v: Array, d: Array, noise: Array) -> Array:
        least = jnp.fmin(ratio(part, d, jnp.inf), jnp.maximum(dot(v, v) / v.size, 1))
        return _NUDGE * noise * jnp.sqrt(v * v + least)

    return tmap(move, x, curvature, probe(x))
