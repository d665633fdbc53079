"""Low-rank models of a user's own, against L-BFGS: float32, warm, to 0.1% of the best objective."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import iadmmn_jax as ia
from benchmarks.cases import low_rank as models
from benchmarks.cases.factorizations import planted
from benchmarks.factorization.speed import first_at
from benchmarks.tools import peers
from benchmarks.tools.timing import geometric_mean, in_turns, release_programs, report

GAP, OUR_STEPS, ITS_STEPS = 1e-3, 400, 2000
RATIO = "L-BFGS / ours"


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


def ours(problem, x):
    return lambda steps: ia.solve(problem, x, tol=0, max_steps=steps).objective


def duel(model):
    """Where the two end in different minima, the target is 0.1% above the higher one."""
    run = ours(model.problem(), model.x)

    def lbfgs(steps, **variant):
        return peers.compiled(peers.lbfgs, objective, **variant)(model.x, model.data, steps)[1]

    def objective(x, data):
        return model.objective(x, data)

    curves = {armijo: np.asarray(lbfgs(ITS_STEPS, armijo=armijo)) for armijo in (False, True)}
    our_end = float(ia.solve(model.problem(), model.x, max_steps=OUR_STEPS).objective)
    its_end = min(map(np.nanmin, curves.values()))
    best, worse = sorted((our_end, its_end))
    target = (best if worse <= best * (1 + GAP / 2) else worse) * (1 + GAP)
    steps = fewest_steps(run, target, OUR_STEPS)
    needed = {armijo: k for armijo, v in curves.items() if (k := first_at(v, target)) is not None}
    variants = list(itertools.product(needed, (True, False)))
    runs = (functools.partial(lbfgs, needed[a], armijo=a, tuned=t) for a, t in variants)
    took, *theirs = in_turns(functools.partial(run, steps), *runs, rounds=3)
    return {
        "our steps": steps,
        "its steps": needed[variants[np.argmin(theirs)][0]],
        "ours, ms": 1e3 * took,
        RATIO: min(theirs) / took,
        "our end over its, %": round(100 * (our_end / float(its_end) - 1), 2),
    }


def _small_model():
    return models.biased(models.logistic, 3, Y=1.0 * planted(30, 40, 0, 2), reg=1.0).on_device()


def run(out, quick, half=None):
    if quick:
        return report(out, "low_rank", [{"case": "planted"} | duel(_small_model())])
    halves = {"held-out": models.held_out, "tuning": models.tuning}
    for name in [half] if half else halves:
        rows, by_model = [], {}
        for case in halves[name]():
            rows.append({"case": case.name} | duel(case.make()))
            by_model.setdefault(case.model, []).append(rows[-1][RATIO])
            print(rows[-1], flush=True)
            release_programs()
        means = {model: geometric_mean(ratios) for model, ratios in by_model.items()}
        means |= {"all models": geometric_mean(means.values())} if means else {}
        rows += [{"case": f"geometric mean: {k}", RATIO: mean} for k, mean in means.items()]
        report(out, f"low_rank-{name}", rows)


def spellings(model):
    """One masked logistic model with biases, written in many ways: a problem and a start each."""
    U, V, a, b = start = tuple(model.x[name] for name in "UVab")
    i, j = np.nonzero(np.asarray(model.data["weights"]))

    def logits(x, d):
        return x[0] @ x[1].T + x[2][:, None] + x[3]

    def losses(z, Y):
        return jax.nn.softplus(z) - Y * z

    def problem(h=logits, G=models.logistic, F=models.ridge):
        return ia.Problem(h, G, F, args=model.data)

    def columns(x, d):
        return logits((x[0][:, :-1], x[1][:, :-1], x[0][:, -1], x[1][:, -1]), d)

    def with_intercept(x, d):
        return logits(x, d) + x[4]

    return {
        "tuple": (problem(), start),
        "dict": (problem(models.with_biases), model.x),
        "pairs": (
            problem(lambda x, d: logits((x[0][0], x[1][0], x[0][1], x[1][1]), d)),
            ((U, a), (V, b)),
        ),
        "biases as last columns": (problem(columns), (jnp.c_[U, a], jnp.c_[V, b])),
        "V as r by n": (problem(lambda x, d: x[0] @ x[1] + x[2][:, None] + x[3]), (U, V.T, a, b)),
        "an intercept": (
            problem(with_intercept, F=lambda x, d: models.ridge(x[:4], d)),
            (*start, 0.0),
        ),
        "mask as where": (
            problem(G=lambda z, d: jnp.where(d["weights"], losses(z, d["Y"]), 0).sum()),
            start,
        ),
        "losses and mask in h": (
            problem(lambda x, d: d["weights"] * losses(logits(x, d), d["Y"]), lambda z, d: z.sum()),
            start,
        ),
        "mask as indices": (problem(G=lambda z, d: losses(z[i, j], d["Y"][i, j]).sum()), start),
    }


def run_spellings(out, quick):
    """Each to 0.1% of its own minimum. Only the intercept, which has no ridge, changes that."""
    large = models.SHARED.exists() and not quick
    model = models.masked_logistic("citeulike", 12).on_device() if large else _small_model()
    model = model._replace(data={"weights": jnp.ones_like(model.data["Y"])} | model.data)
    chosen = dict(list(spellings(model).items())[: 1 if quick else None])
    runs, steps = {}, {}
    for name, spelling in chosen.items():
        runs[name], target = ours(*spelling), float(ia.solve(*spelling).objective) * (1 + GAP)
        steps[name] = fewest_steps(runs[name], target, OUR_STEPS)
    times = in_turns(*(functools.partial(runs[name], steps[name]) for name in runs), rounds=9)
    rows = [
        {
            "spelling": name,
            "steps": steps[name],
            "ms": 1e3 * took,
            "over the best": took / min(times),
        }
        for name, took in zip(runs, times, strict=True)
    ]
    report(out, "spellings", rows)
