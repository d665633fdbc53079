"""Whether `converged` is true of low-rank models: SciPy's L-BFGS-B goes on from it, in float64."""

import functools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize
from scipy.special import expit

import iadmmn_jax as ia
from benchmarks.cases import low_rank as models

SHAPE, RANK, SEEDS = (30, 20), 3, 40
SHARE = {"float32": 1e-3, "float64": 1e-6}  # of the objective: a solved point leaves less to gain


def _signal(rng):
    left, right = rng.normal(size=(SHAPE[0], 2)), rng.normal(size=(2, SHAPE[1]))
    return (
        0.5 * left @ right + 0.5 * rng.normal(size=(SHAPE[0], 1)) + 0.5 * rng.normal(size=SHAPE[1])
    )


def _weights(rng):
    """A mask, times weights over up to four decades; and now and then one far heavier entry."""
    weights = (rng.random(SHAPE) < rng.uniform(0.3, 1)) * 10 ** (
        rng.uniform(0, 4) * rng.random(SHAPE)
    )
    weights /= weights.mean()
    weights[0, 0] = 10 ** rng.uniform(3, 6) if rng.random() < 0.2 else weights[0, 0]
    return weights


def _counts(rng):
    return rng.poisson(10 ** rng.uniform(-0.5, 4) * np.exp(_signal(rng))).astype(float)


def _logistic(rng):
    return models.logistic, {
        "Y": 1.0 * (rng.random(SHAPE) < expit(_signal(rng))),
        "weights": _weights(rng),
    }


def _poisson(rng):
    Y = _counts(rng)
    return models.poisson, {"Y": Y, "least": models.least_poisson(Y)}


def _negative_binomial(rng):
    Y = _counts(rng)
    return models.negative_binomial, {"Y": Y, "least": models.least_negative_binomial(Y)}


def _ratings(G, rng):
    return G, {"Y": _signal(rng) + 0.2 * rng.standard_t(3, SHAPE), "weights": _weights(rng)}


def _biased(draw, rng):
    G, data = draw(rng)
    model = models.biased(G, RANK, reg=10 ** rng.uniform(-1, 0.7), **data)
    return model._replace(x=jax.tree.map(lambda v: v * rng.uniform(0.1, 5), model.x))


def _kullback_leibler(rng):
    return models.nonnegative(models.kullback_leibler, _counts(rng), RANK)


FAMILIES = {
    "logistic": functools.partial(_biased, _logistic),
    "Poisson": functools.partial(_biased, _poisson),
    "negative binomial": functools.partial(_biased, _negative_binomial),
    "squares": functools.partial(_biased, functools.partial(_ratings, models.squares)),
    "Huber": functools.partial(_biased, functools.partial(_ratings, models.huber)),
    "Kullback-Leibler": _kullback_leibler,
}


@functools.cache
def _judge(h, G, F):
    objective = models.Model(h, G, {}, None, F).objective
    return jax.jit(jax.value_and_grad(objective))


def gain(model, x):
    """The share of the objective that L-BFGS-B gains from x."""
    with jax.enable_x64():
        x, data = jax.tree.map(lambda v: jnp.asarray(v, float), (x, model.data))
        (flat, unravel), evaluate = ravel_pytree(x), _judge(model.h, model.G, model.F)

        def function(vector):
            value, gradient = evaluate(unravel(vector), data)
            return float(value), np.asarray(ravel_pytree(gradient)[0])

        bounds = model.f and [(1e-12, None)] * len(flat)
        options = {"maxiter": 200, "ftol": 1e-13, "gtol": 0}
        theirs = minimize(
            function, flat, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return 1 - theirs.fun / function(flat)[0]


def outcomes(name, precision, seeds):
    """For each seed: the solution, and whether it is solved."""
    for seed in seeds:
        with jax.enable_x64(precision == "float64"):
            model = FAMILIES[name](np.random.default_rng(seed)).on_device(precision)
            solution = ia.solve(model.problem(), model.x)
        yield solution, gain(model, solution.x) <= SHARE[precision]


def tally(name, precision, seeds):
    counts = Counter()
    for seed, (solution, solved) in zip(seeds, outcomes(name, precision, seeds), strict=True):
        claimed = bool(solution.converged)
        counts.update({"problems": 1, "solved and converged": int(solved and claimed)})
        counts.update({"false claims": int(claimed and not solved)})
        if claimed and not solved:
            print(f"false claim: {name}, {precision}, {seed=}")
    return counts
