"""The search that sets the alternating form's constants: CMA-ES over counts of steps.

    python -m benchmarks.factorization.tuning [GENERATIONS]

It starts from today's constants, sees only the tuning halves of the two corpora,
and prints new ones.
"""

import dataclasses
import sys

import jax
import numpy as np

import iadmmn_jax as ia
from benchmarks.cases import corpus, low_rank
from iadmmn_jax.methods.adaptive.alternating.control._tuning import Tuning

STEPS = 150  # of each run
GAPS = 4e-3, 1e-3  # the wider one depends less on which local minimum a run finds
# The share of the score that goes to the residual after those steps, which foretells the long tail.
TAIL = 0.1
# The first deviation of each constant's logarithm.
SPREAD = Tuning(*[0.25] * len(Tuning._fields))._replace(
    multiplier_margin=0.1,
    caution=0.08,
    memory=0.02,
    weight_power=0.1,
    weight_move=0.1,
    newton_relaxation=0.03,
    relaxation=0.06,
    block_relaxation=0.05,
    most_spread=0,  # it trades steps against their cost, which a count of steps does not see
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Retuned(ia.Adaptive):
    """Its constants are data, so that new ones compile nothing."""

    tuning: Tuning | None = None

    def _iteration(self, *arguments):
        iteration = super()._iteration(*arguments)
        if iteration.tuning == Tuning():  # the variants of `tuning_for` stay as they are
            iteration.tuning = self.tuning
        return iteration


def steps_to(gap, steps, gaps):
    """Interpolated between checks; a run that falls short is charged for what is left."""
    gaps = np.maximum(gaps, gap / 30)
    if gaps[-1] > gap:
        return steps[-1] * min(gaps[-1] / gap, 4) ** 0.5
    end = np.argmax(gaps <= gap) + 1
    return np.interp(-np.log(gap), -np.log(gaps[:end]), steps[:end])


class Trial:
    """One case from one start."""

    def __init__(self, problem, x):
        self.problem, self.x = problem, jax.device_put(x)
        self.best = self._curve(Tuning(), 4 * STEPS)[1, -1]

    def _curve(self, tuning, steps):
        checks, method = [], Retuned(tuning=Tuning(*map(float, tuning)))
        ia.solve(
            self.problem,
            self.x,
            method=method,
            max_steps=steps,
            progress=lambda *c: checks.append(c),
        )
        return np.array(sorted(checks)).T

    def measure(self, tuning):
        """The steps to each gap, and the residual's excess over the tolerance."""
        steps, objectives, residuals = self._curve(tuning, STEPS)
        counts = [steps_to(gap, steps, objectives / self.best - 1) for gap in GAPS]
        # A run that has converged is credited with the rate at which it did.
        return *counts, max(residuals.min() / 1e-4, 1) * (steps[-1] / STEPS) ** 3


def score(trials, tuning):
    *counts, tail = np.mean(np.log([trial.measure(tuning) for trial in trials]), axis=0)
    return np.mean(counts) + TAIL * tail


def search(trials, generations):
    import cma

    def decoded(point):
        return Tuning(*(np.array(Tuning()) * np.exp(np.array(SPREAD) * point)))

    strategy = cma.CMAEvolutionStrategy(np.zeros(len(SPREAD)), 1, {"seed": 1, "verbose": -9})
    for _ in range(generations):
        points = strategy.ask()
        scores = [score(trials, decoded(point)) for point in points]
        strategy.tell(points, scores)
        rounded = Tuning(*(float(f"{value:.3g}") for value in decoded(strategy.mean)))
        print(f"{np.exp(np.median(scores)):.1f}", rounded, flush=True)


def trials():
    for case in corpus.tuning():
        Y = case.make(0)
        problem = ia.problems.logistic_mf(Y, float(case.c), float(case.reg))
        yield Trial(problem, case.first_point(Y.shape, 0))
    for case in low_rank.tuning():
        model = case.make()
        yield Trial(model.problem(), model.x)


if __name__ == "__main__":
    search(list(trials()), int(sys.argv[1]) if sys.argv[1:] else 30)
