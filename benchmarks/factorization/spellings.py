"""One low-rank model, written in many ways: float32, warm, to 0.1% of its objective."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import iadmmn_jax as ia
from benchmarks.cases import can_run
from benchmarks.cases import low_rank as models
from benchmarks.cases.factorizations import planted
from benchmarks.tools.races import GAP, fewest_steps
from benchmarks.tools.timing import in_turns, report

OUR_STEPS = 400


def ours(problem, x):
    return lambda steps: ia.solve(problem, x, tol=0, max_steps=steps).objective


def _small_model():
    return models.biased(models.logistic, 3, Y=1.0 * planted(30, 40, 0, 2), reg=1.0).on_device()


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


def run(out, quick):
    """Each to 0.1% of its own minimum. Only the intercept, which has no ridge, changes that."""
    large = can_run("citeulike") and not quick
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
