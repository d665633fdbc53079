"""Time to a given gap in the objective, for the default method and every peer."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import iadmmn_jax as ia
from benchmarks.cases.factorizations import Case, cases
from benchmarks.tools import peers
from benchmarks.tools.races import first_at
from benchmarks.tools.timing import (
    geometric_mean,
    in_turns,
    release_programs,
    report,
    seconds,
    warm_seconds,
)

RATES = (0.003, 0.01, 0.03, 0.1, 0.3)
INERTIAS = (0.5, 0.9)
OURS, LBFGS = "Adaptive", "optax.lbfgs"


class Race:
    """One problem and one start. Curves come first, then reruns to just the step that is needed."""

    def __init__(self, case: Case, seed: int, dtype, tol: float, **settings):
        Y = case.make(seed)
        self.x = jax.device_put(case.first_point(Y.shape, seed, dtype))
        self.data = jax.device_put((Y.astype(dtype), dtype(case.c), dtype(case.reg)))
        self.problem = ia.problems.logistic_mf(Y, case.c, case.reg)
        self.end = ia.solve(self.problem, self.x, tol=tol, **{"max_steps": 3000} | settings)
        self.best = float(self.end.objective)
        self.length = int(self.end.steps)

    def ours(self, steps, problem=None, **more):
        return ia.solve(problem or self.problem, self.x, tol=0, max_steps=steps, **more)

    def our_values(self, gap, problem=None):
        for steps in (40, 160, 640, 3000):
            values = np.asarray(self.ours(steps, problem, history=3000).history.objective)
            if np.nanmin(values) <= self.best * (1 + gap / 2) or steps > self.length:
                break
        return values[: steps + 1]

    def lbfgs(self, steps, tuned=True, armijo=False):
        solver = peers.compiled(peers.lbfgs, peers.objective, tuned=tuned, armijo=armijo)
        return solver(self.x, self.data, steps)

    def lbfgs_values(self, gap, guess):
        """By line search. Backtracking often stalls, and cannot win with twice the steps."""
        for steps in (4 * guess, 12 * guess):
            zoom = np.asarray(self.lbfgs(steps)[1])[:steps]
            if needed := first_at(zoom, self.best * (1 + gap)):
                break
        steps = min(2 * (needed or steps), steps)
        return {False: zoom, True: np.asarray(self.lbfgs(steps, armijo=True)[1])[:steps]}

    def lbfgs_seconds(self, steps, armijo=False):
        for tuned in (True, False):
            self.lbfgs(0, tuned, armijo)
        return min(seconds(lambda t=t: self.lbfgs(steps, t, armijo)) for t in (True, False))

    def _timed(self, values, target, seconds_for):
        needed = first_at(values, target)
        steps = min(len(values) - 1, 20) if needed is None else max(needed, 1)
        took = seconds_for(steps)
        return np.inf if needed is None else took, (np.arange(len(values)) * took / steps, values)

    def duel(self, gap):
        """For us and the faster L-BFGS: the (seconds, objective) curve, and the time to `gap`."""
        ours = self.our_values(gap)
        guess = max(first_at(ours, self.best * (1 + gap)) or 0, 15)
        theirs = self.lbfgs_values(gap, guess)
        self.best = min(self.best, *map(np.nanmin, theirs.values()))
        target = self.best * (1 + gap)
        peers_timed = (
            self._timed(values, target, functools.partial(self.lbfgs_seconds, armijo=armijo))
            for armijo, values in theirs.items()
        )
        results = {
            OURS: self._timed(ours, target, lambda steps: seconds(lambda: self.ours(steps))),
            LBFGS: min(peers_timed, key=lambda result: result[0]),
        }
        return {k: r[1] for k, r in results.items()}, {k: r[0] for k, r in results.items()}

    def _within(self, budget, solver, *arguments, variants=((),)):
        """The curves of a jitted peer, for the steps that fit the budget."""

        def run(steps, variant, record):
            return peers.compiled(solver, *arguments, record=record)(
                self.x, self.data, steps, *variant
            )

        each = warm_seconds(lambda: run(10, variants[0], False), 0.05) / 10
        steps = int(np.clip(budget / each, 2, peers.LONGEST))
        each = seconds(lambda: run(min(steps, 50), variants[0], False), 0.05) / min(steps, 50)
        return [
            (np.arange(steps) * each, np.asarray(run(steps, v, True)[1])[:steps]) for v in variants
        ]

    def others(self, budget, target):
        """Each other peer's best curve: the first to the target, or else the lowest."""
        adam = self._within(budget, peers.adam, peers.objective, variants=[(r,) for r in RATES])
        tries = {
            "optax.adam": adam,
            "SciPy L-BFGS-B": [peers.scipy_lbfgs(self.x, self.data, budget)],
            "iPALM": [peers.ipalm(self.x, self.data, budget, inertia) for inertia in INERTIAS],
            "alternating GD": self._within(budget, peers.gradient_descent),
        }

        def rank(curve):
            return time_at(curve, target), np.nanmin(curve[1])

        return {name: min(curves, key=rank) for name, curves in tries.items()}


def time_at(curve, target) -> float:
    at = first_at(curve[1], target)
    return np.inf if at is None else float(curve[0][at])


def _spread(ratios) -> str:
    return f"{min(ratios):.1f} to {max(ratios):.1f}"


def _ratio(times, name) -> float:
    """inf if only the peer fails to reach the target, 0 if we do."""
    return 0.0 if times[OURS] == np.inf else times[name] / times[OURS]


def _with_mean(rows):
    """The rows, and the geometric mean of the ratios where both solvers arrived."""
    ratios = [row[LBFGS] for row in rows if 0 < row[LBFGS] < np.inf]
    if not ratios:
        return rows
    return [
        *rows,
        {"case": f"geometric mean ({len(ratios)} finite)", LBFGS: geometric_mean(ratios)},
    ]


def _plot(path, panels):
    from matplotlib.figure import Figure

    columns = min(len(panels), 4)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4 * columns, 3 * rows + 0.4), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, (title, (best, curves)) in zip(grid, panels.items(), strict=False):
        for name, (times, values) in curves.items():
            gaps = np.maximum(np.fmin.accumulate(values) / best - 1, 1e-6)
            axes.semilogy(times, gaps, label=name, linewidth=2.5 if name == OURS else 1.2)
        axes.axhline(1e-3, color="gray", linewidth=0.5, linestyle=":")
        reach = min(time_at(curves[LBFGS], best * 1.001), curves[LBFGS][0][-1])
        axes.set(xlim=(0, 1.2 * reach), ylim=(3e-4, 10), xlabel="seconds", ylabel="relative gap")
        axes.set_title(title, fontsize=10)
    for axes in grid[len(panels) :]:
        axes.set_visible(False)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(path, dpi=75)


def run(out, quick, seeds=3, other_seeds=3):
    """float32, to 0.1%. The other peers run for as long as L-BFGS needed, on `other_seeds`."""
    rows, panels, raw = [], {}, {}
    for case in cases(quick):
        results = []
        for seed in range(1 if quick else seeds):
            race = Race(case, seed, np.float32, 3e-4)
            curves, times = race.duel(1e-3)
            if seed < other_seeds:
                budget = min(times[LBFGS], curves[LBFGS][0][-1])
                others = race.others(budget, race.best * 1.001)
                lowest = min(np.nanmin(curve[1]) for curve in others.values())
                if lowest < race.best * (1 - 1e-5):
                    race.best = float(lowest)
                    curves, times = race.duel(1e-3)
                times |= {name: time_at(curve, race.best * 1.001) for name, curve in others.items()}
                panels.setdefault(case.name, (race.best, curves | others))
            results.append(times)
        raw[case.name], ratios = results, [_ratio(times, LBFGS) for times in results]
        row = {
            "case": case.name,
            "Adaptive, ms": 1e3 * float(np.median([times[OURS] for times in results])),
            LBFGS: float(np.median(ratios)),
            "spread": _spread(ratios),
        }
        for name in list(results[0])[2:]:
            row[name] = float(np.median([_ratio(times, name) for times in results[:other_seeds]]))
        rows.append(row)
        print(row, flush=True)
        release_programs()
    report(out, "speed", _with_mean(rows), seconds=raw)
    if panels:
        _plot(out / "speed.png", panels)


def _lbfgs_until(race, target, budget, armijo):
    """Give L-BFGS more steps until it reaches the target or has had `budget` seconds.

    Returns its seconds to the target, the seconds of its last run, and its lowest objective.
    """
    race.lbfgs(0, armijo=armijo)
    steps = 100
    while True:
        began = time.perf_counter()
        values = np.asarray(race.lbfgs(steps, armijo=armijo)[1])[:steps]
        spent, needed = time.perf_counter() - began, first_at(values, target)
        if needed is not None:
            return race.lbfgs_seconds(needed, armijo), spent, np.nanmin(values)
        if spent >= budget or steps == peers.LONGEST:
            return np.inf, spent, np.nanmin(values)
        steps = min(int(1.25 * steps * budget / spent), peers.LONGEST)


def _float64_row(case):
    race = Race(case, 0, np.float64, 1e-5, max_steps=1500, history=True)
    target = race.best * (1 + 1e-5)
    steps = first_at(race.end.history.objective, target)
    race.ours(0)
    took = seconds(lambda: race.ours(steps))
    runs = [_lbfgs_until(race, target, max(3 * took, 1), armijo) for armijo in (False, True)]
    needed, spent, lowest = np.min(runs, axis=0).tolist()
    row = {
        "case": case.name,
        "Adaptive, s": took,
        LBFGS: f"over {spent / took:.1f}" if needed == np.inf else needed / took,
        "its last gap": f"{lowest / race.best - 1:.0e}",
    }
    print(row, flush=True)
    return row


def run_float64(out, quick):
    """To 0.001% of our minimum, from one seed. At a negative gap L-BFGS has found a lower one."""
    with jax.enable_x64():
        report(out, "float64", [_float64_row(case) for case in cases(quick)])


def _plain(data):
    def loss(W, args):
        Y, c, _ = args
        return jnp.sum((1 + (c - 1) * Y) * jax.nn.softplus(W) - c * Y * W)

    def ridge(x, args):
        return args[2] / 2 * (jnp.sum(x[0] ** 2) + jnp.sum(x[1] ** 2))

    return ia.Problem(h=lambda x, args: x[0] @ x[1], G=loss, F=ridge, args=data)


@jax.jit
def _nested(problem, x, steps):
    return ia.solve(problem, x, tol=0, max_steps=steps).x


def run_plain(out, quick):
    """Plain functions with no hints, and a call inside `jit`, against the built-in one, to 0.1%."""
    rows = []
    for case in cases(quick)[::2]:
        race = Race(case, 0, np.float32, 1e-3)
        plain = _plain(race.data)
        curves = [race.our_values(1e-3, problem) for problem in (race.problem, plain)]
        target = max(race.best * 1.001, *map(np.nanmin, curves))
        steps, plain_steps = (first_at(values, target) for values in curves)
        direct, as_plain, nested = in_turns(
            functools.partial(race.ours, steps),
            functools.partial(race.ours, plain_steps, plain),
            functools.partial(_nested, race.problem, race.x, steps),
        )
        row = {"case": case.name, "built in, ms": 1e3 * direct}
        rows.append(
            row | {"plain / built in": as_plain / direct, "in jit / direct": nested / direct}
        )
    report(out, "plain", rows)
