"""When a run has converged: it is stationary, it has stopped gaining, and a nudge leads nowhere."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._model import Model
from iadmmn_jax._util._rounding import rounding
from iadmmn_jax._util._trees import Blocks, Tree, dot, probe, ratio, size, tmap

from ._goal import Residuals, default_tolerance

NEGLIGIBLE = 0.1  # a gain under this times tol times the objective's height counts as none
_WINDOW = 4  # the last quarter of the run must have gained no more; that also holds at a rate 1 / k
# The gains are summed from marks at checks. Each is up to this factor later than the one before,
# which is by how much a window can be longer than it must be.
_MARKS, _MARK_RATIO = 16, 1.075
_NUDGE = 1e-3  # of each entry: far above its rounding, and undone in a few steps
_UNDONE = 0.1 * _NUDGE  # a residual that shows the nudge to have shrunk
_NEWTON_STEPS = 3  # the nudge, one to undo it, and one to see whether what is left grows
_BLIND = 10  # negligible gains; where an objective's rounding is larger, its values tell nothing


class Progress(NamedTuple):
    """What a check knows of the run beside its residuals."""

    height: Array  # about the objective above its least value, whatever constant is added to it
    blur: Array  # the gain that rounding would bring or lose
    # Since the last due check, if slopes tell it better than values. For Newton steps, the next's.
    gain: Array | None = None
    convex: Any = False  # the objective is proved so around the point, which then needs no nudge


class Window(NamedTuple):
    marks: Array  # steps
    gains: Array  # since each of them

    def after(self, gain: Array, steps: Array, period: int) -> tuple["Window", Array]:
        """With the gain of the run's last quarter, and of two rounds at least."""
        gains, length = self.gains + gain, jnp.maximum(steps // _WINDOW, 2 * period)
        recent = jnp.min(jnp.where(self.marks <= steps - length, jnp.abs(gains), jnp.inf))
        place = jnp.log1p(steps.astype(gains.dtype)) / math.log(_MARK_RATIO)
        marked = jnp.arange(_MARKS) == place.astype(jnp.int32) % _MARKS
        return Window(jnp.where(marked, steps, self.marks), jnp.where(marked, 0, gains)), recent


class Point(NamedTuple):
    objective: Array
    residuals: Residuals


class Verdict(NamedTuple):
    window: Window | None  # Newton steps have their decrement in the residual instead
    last: Array  # the objective at the last check; for Newton steps, the decrement
    # While a nudge is followed: the least tol that the point before it passed. Otherwise infinite.
    level: Array
    unit: Array  # times tol, a gain that is negligible at that point
    nudged_at: Array  # steps
    converged: Array

    @classmethod
    def first(cls, dtype: Any, newton: bool) -> "Verdict":
        inf = jnp.full((), jnp.inf, dtype)
        window = None if newton else Window(jnp.zeros(_MARKS, jnp.int32), jnp.full(_MARKS, inf))
        return cls(window, inf, inf, inf, jnp.int32(-1), jnp.bool_(False))

    def after(
        self,
        progress: Progress,
        now: Point,
        before: Point,
        *,
        steps: Array,
        period: int,
        stuck: Array,
        tol: Any,
    ) -> tuple["Verdict", Array]:
        """The verdict at a check, and whether to keep the point `before` a nudge.

        A run that is `stuck` can go no further.
        """
        residual, own_unit = now.residuals.worst, NEGLIGIBLE * progress.height
        own_unit += ratio(progress.blur, tol)
        following = jnp.maximum(self.level, before.residuals.worst) < tol
        unit = jnp.where(following, self.unit, own_unit)
        gain = self.last - now.objective if progress.gain is None else progress.gain
        if self.window is None:
            window, level, last = None, residual, gain
            slowed, wait = gain <= self.last, _NEWTON_STEPS
        else:
            (window, recent), last = self.window.after(gain, steps, period), now.objective
            level = jnp.fmax(
                residual, jnp.where(stuck, 0, ratio(recent, own_unit, recent * jnp.inf))
            )
            slowed, wait = (jnp.abs(gain) <= tol * unit) | (level < tol), period

        noise, fall = rounding(before.objective), before.objective - now.objective
        negligible, blind = tol * unit + noise, noise > _BLIND * tol * unit
        bought = now.residuals.feasibility * unit / NEGLIGIBLE  # at most, by violating constraints
        lower = (fall > negligible + jnp.where(stuck, 0, 2 * bought)) | blind & stuck & ~(
            residual < tol
        )
        kept = following & ~(lower & jnp.isfinite(fall))
        level_again = (residual < jnp.where(blind, tol, jnp.maximum(tol, _UNDONE))) & slowed
        waited = steps - self.nudged_at >= wait
        back = kept & (stuck | waited & level_again & ((fall >= -negligible) | (level < tol)))
        passes = ~kept & (level < tol)
        proved = passes & progress.convex
        verdict = Verdict(
            window=window,
            last=last,
            level=jnp.where(kept, self.level, jnp.where(passes, level, jnp.inf)),
            unit=jnp.where(kept, unit, own_unit),
            nudged_at=jnp.where(passes & ~proved, steps, self.nudged_at),
            converged=back | proved,
        )
        # A point that passes as well, and was reached by descent, is then the safer answer.
        return verdict, kept & ~(back & blind & (residual < tol) & (fall >= -noise))


def nudge(x: Tree, curvature: Tree, height: Array, gained: Array) -> Tree:
    """A random move, the same in every run, of each entry by a small share of its size.

    An entry near 0 counts as large enough to hold its part of the `height`, which may vanish at a
    saddle, and so gets a share of what the run has `gained`. With nothing to tell that by, the
    entry counts as large as its array, or 1.
    """
    part = (height + default_tolerance(height.dtype) * jnp.fmax(gained, 0)) / size(x)

    def move(v: Array, d: Array, noise: Array) -> Array:
        holding = ratio(part, jnp.where(part > 0, d, 0), jnp.inf)
        return (
            _NUDGE * noise * jnp.sqrt(v * v + jnp.fmin(holding, jnp.maximum(dot(v, v) / v.size, 1)))
        )

    return tmap(move, x, curvature, probe(x))


def nudged(model: Model, x: Blocks, move: Blocks, gradient: Blocks, steps: Blocks) -> Blocks:
    """x after that `move`. A term acts by a proximal step, which keeps what it holds firmly.

    An entry that a bound stops takes the opposite move.
    """

    def block(i: int) -> Tree:
        if (term := model.terms[i]) is None:
            return tmap(jnp.add, x[i], move[i])

        def towards(sign: int) -> Tree:
            aim = tmap(
                lambda v, d, t, g: v + sign * d - t * g, x[i], move[i], steps[i], gradient[i]
            )
            return model.prox(i, aim, steps[i])

        if not term.separable:
            return towards(1)
        return tmap(lambda v, a, b: jnp.where(a == v, b, a), x[i], towards(1), towards(-1))

    return tuple(map(block, range(len(x))))
