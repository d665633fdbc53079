"""A race with L-BFGS on one problem, from one start, in float32.

Our side uses only the public interface, so that it also runs on other commits.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import iadmmn_jax as ia
from benchmarks.tools.timing import once, seconds

GAP = 1e-3  # of the objective: near the minimum
END = 1e-5  # likewise: L-BFGS is stopped here in hindsight, as it has no test of its own
MOST_STEPS = 3000  # of ours
ITS_STEPS = 1500


class Contest(NamedTuple):
    problem: Callable  # of the data
    objective: Callable  # of x and the data, as a user would write it for optax
    x: Any
    data: Any

    def on_device(self):
        x, data = jax.block_until_ready(jax.device_put((self.x, self.data)))
        return self._replace(x=x, data=data)


def _logistic_problem(data):
    return ia.problems.logistic_mf(data[0] > 0, float(data[1]), float(data[2]))


def logistic_objective(x, data):
    """As a user would write it."""
    Y, c, reg = data
    W = x[0] @ x[1]
    loss = ((1 + (c - 1) * Y) * jax.nn.softplus(W) - c * Y * W).sum()
    return loss + reg / 2 * ((x[0] ** 2).sum() + (x[1] ** 2).sum())


def logistic_on(Y, c, reg, x):
    return Contest(_logistic_problem, logistic_objective, x, (Y, np.float32(c), np.float32(reg)))


def logistic(case):
    Y = case.make(0).astype(np.float32)
    return logistic_on(Y, case.c, case.reg, case.first_point(Y.shape, 0))


def _problem_of(functions, data):
    return ia.Problem(*functions, args=data)


def _objective_of(functions, x, data):
    h, G, F = functions
    return G(h(x, data), data) + F(x, data)


def of_model(model):
    functions = model.h, model.G, model.F
    each = (functools.partial(function, functions) for function in (_problem_of, _objective_of))
    return Contest(*each, model.x, model.data)


def written(case):
    return of_model(case.build(case.data, case.rank).in_numpy())


def first_at(values, target) -> int | None:
    reached = np.flatnonzero(np.asarray(values) <= target)
    return int(reached[0]) if len(reached) else None


def fewest_steps(objective_after, target, most):
    """By doubling and bisection; None if `most` steps do not reach the target."""
    low, high = 0, 8
    while not objective_after(min(high, most)) <= target:
        if high >= most:
            return None
        low, high = high, 2 * high
    high = min(high, most)
    while high - low > max(1, high // 25):
        middle = (low + high) // 2
        low, high = (low, middle) if objective_after(middle) <= target else (middle, high)
    return high


class Ours(NamedTuple):
    status: str
    objective: float
    steps: int
    first: float  # seconds
    warm: float
    target: float
    near_steps: int
    near: float


def ours(contest, its_end):
    """Where the two end in different minima, the target is 0.1% above the higher one."""
    contest, solve, ends = contest.on_device(), ia.solve, []  # that name's import is not timed

    def run(**limits):
        end = solve(problem, contest.x, **{"max_steps": MOST_STEPS} | limits)
        ends[:] = jax.device_get((end.objective, end.steps, end.status))
        return float(ends[0])

    problem = contest.problem(contest.data)
    first, warm = once(run), seconds(run, 1.0)
    objective, steps, status = float(ends[0]), int(ends[1]), ia.Status(int(ends[2])).name
    best, worse = sorted((objective, its_end))
    target = (best if worse <= best * (1 + GAP / 2) else worse) * (1 + GAP)
    needed = fewest_steps(lambda k: run(tol=0, max_steps=k), target, MOST_STEPS)
    near = seconds(lambda: run(tol=0, max_steps=needed))
    return Ours(status, objective, steps, first, warm, target, needed, near)


def _lbfgs(contest, variant):
    from benchmarks.tools import peers  # which reads this commit's compiler options

    armijo, tuned = variant
    return peers.compiled(peers.lbfgs, contest.objective, armijo=armijo, tuned=tuned)


def first_lbfgs(contest, variant, steps):
    contest, solver = contest.on_device(), _lbfgs(contest, variant)
    return once(lambda: solver(contest.x, contest.data, steps))


class Peer:
    """L-BFGS with either line search, with our compiler options and without. The fastest counts."""

    def __init__(self, contest, steps=ITS_STEPS):
        self.contest = contest.on_device()
        self.curves = {a: np.asarray(self._run((a, True), steps)[1]) for a in (False, True)}
        self._timed = functools.cache(self._time)
        self.end = float(min(map(np.nanmin, self.curves.values())))

    def _run(self, variant, steps):
        return _lbfgs(self.contest, variant)(self.contest.x, self.contest.data, steps)

    def finish_for(self, our_end):
        """The objective at which it is as accurate as we are, or as it ever gets."""
        return max(our_end, self.end) * (1 + END)

    def fastest(self, target):
        """The variant, its steps and its seconds."""
        needed = {a: first_at(curve, target) for a, curve in self.curves.items()}
        choices = (True, False) if jax.default_backend() == "cpu" else (True,)
        variants = itertools.product((a for a in needed if needed[a] is not None), choices)
        return min((self._timed(v, needed[v[0]]) for v in variants), key=lambda found: found[2])

    def _time(self, variant, steps):
        jax.block_until_ready(self._run(variant, 0))
        return variant, steps, seconds(lambda: self._run(variant, steps), 0.3)
