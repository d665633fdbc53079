"""Whether `converged` is true of low-rank models: SciPy's L-BFGS-B goes on from it, in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize
from scipy.special import expit

import iadmmn_jax as ia
from benchmarks.cases import low_rank as models
from benchmarks.verdicts import changes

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
    return models.poisson, {"Y": _counts(rng)}


def _negative_binomial(rng):
    return models.negative_binomial, {"Y": _counts(rng)}


def _ratings(G, rng):
    return G, {"Y": _signal(rng) + 0.2 * rng.standard_t(3, SHAPE), "weights": _weights(rng)}


def _biased(draw, rng):
    G, data = draw(rng)
    model = models.biased(G, RANK, reg=10 ** rng.uniform(-1, 0.7), **data)
    return model._replace(x=jax.tree.map(lambda v: v * rng.uniform(0.1, 5), model.x))


def _kullback_leibler(rng):
    return models.nonnegative(models.kullback_leibler, _counts(rng), RANK)


def _product(x, data):
    return x[0] @ x[1]


def _plain_squares(f, rng):
    """With no ridge and no weights, and more columns than the signal has."""
    Y = _signal(rng) + rng.choice([0.01, 0.3]) * rng.normal(size=SHAPE)
    x = tuple(0.3 * rng.random(shape) for shape in ((SHAPE[0], 5), (5, SHAPE[1])))
    return models.Model(_product, models.squares, {"Y": Y - Y.min()}, x, None, f)


def _poisson_objective(x, data):
    return models.poisson(models.with_biases(x, data), data) + models.ridge(x, data)


def _all_in_F(rng):
    """The solver sees no loss of its own here, only one function of x."""
    return _biased(_poisson, rng)._replace(h=None, G=None, F=_poisson_objective)


FAMILIES = {
    "logistic": functools.partial(_biased, _logistic),
    "Poisson": functools.partial(_biased, _poisson),
    "negative binomial": functools.partial(_biased, _negative_binomial),
    "squares": functools.partial(_biased, functools.partial(_ratings, models.squares)),
    "Huber": functools.partial(_biased, functools.partial(_ratings, models.huber)),
    "Kullback-Leibler": _kullback_leibler,
    "plain squares": functools.partial(_plain_squares, None),
    "nonnegative squares": functools.partial(_plain_squares, (ia.prox.nonnegative(),) * 2),
    "Poisson, all in F": _all_in_F,
}
_LEAST = {
    "Poisson": models.least_poisson,
    "negative binomial": models.least_negative_binomial,
    "Kullback-Leibler": models.least_poisson,
    "Poisson, all in F": models.least_poisson,
}


def instance(name, seed, change):
    """The offset and the unit change the data, unless those are 0 and 1."""
    model = FAMILIES[name](np.random.default_rng(seed))
    data = dict(model.data)
    if name != "logistic":
        data["Y"] = data["Y"] + change.offset
        data["Y"][seed % SHAPE[0]] *= change.unit
    if name in _LEAST:
        data["least"] = _LEAST[name](data["Y"])
    return model._replace(data=data, x=jax.tree.map(lambda v: change.far * v, model.x))


@functools.cache
def _judge(h, G, F):
    objective = F if h is None else models.Model(h, G, {}, None, F).objective
    return jax.jit(jax.value_and_grad(objective))


def _in_float64(tree):
    return jax.tree.map(lambda v: jnp.asarray(v, float), tree)


def values(model, x):
    """The objective at x, and the least that L-BFGS-B reaches from there."""
    with jax.enable_x64():
        x, data = _in_float64((x, model.data))
        (flat, unravel), evaluate = ravel_pytree(x), _judge(model.h, model.G, model.F)

        def function(vector):
            value, gradient = evaluate(unravel(vector), data)
            return float(value), np.asarray(ravel_pytree(gradient)[0])

        bounds = model.f and [(1e-12, None)] * len(flat)
        options = {"maxiter": 200, "ftol": 1e-13, "gtol": 0}
        theirs = minimize(
            function, flat, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return function(flat)[0], theirs.fun


def gain(model, x):
    """The share of the objective that L-BFGS-B gains from x."""
    ours, theirs = values(model, x)
    return 1 - theirs / ours


def _rounding(model, x, precision):
    """What a few roundings of h would cost."""
    with jax.enable_x64():
        x, data = _in_float64((x, model.data))
        h, G = model.h or models.with_biases, model.G or models.poisson
        shift = changes.ROUNDINGS * np.finfo(precision).eps * (y := h(x, data))
        change = jax.jvp(lambda y: jax.grad(G)(y, data), (y,), (shift,))[1]
        return float(jnp.sum(jnp.where(y == 0, 0, shift * change)))


def error(name, model, x, precision):
    """What is left to gain, over what a solved point may leave. Plain squares have the SVD."""
    ours, theirs = values(model, x)
    if name == "plain squares":
        spectrum = np.linalg.svd(np.asarray(model.data["Y"], float), compute_uv=False)
        theirs = np.sum(spectrum[len(x[1]) :] ** 2) / 2
    blur = np.finfo(float).eps * np.sum(np.abs(model.data.get("least", 0)))  # of the judge's sums
    allowed = SHARE[precision] * abs(ours) + _rounding(model, x, precision) / 2 + blur
    return (ours - theirs) / allowed


def outcomes(name, precision, seeds, change=changes.unchanged):
    """For each seed: itself, the solution, and its `error`.

    A changed loss also lacks the constant that makes an exact fit 0, as most users write it.
    """
    for seed in seeds:
        how = change(seed, precision)
        with jax.enable_x64(precision == "float64"):
            model = stated = instance(name, seed, how).on_device(precision)
            if name in _LEAST and how != changes.Change():
                stated = model._replace(data=model.data | {"least": 0 * model.data["Y"]})
            solution = ia.solve(changes.with_constant(stated.problem(), how, seed), model.x)
        if name in _LEAST:  # in float64, and for the data as they were rounded
            least = _LEAST[name](np.asarray(model.data["Y"], float))
            model = model._replace(data=model.data | {"least": least})
        yield seed, solution, error(name, model, solution.x, precision)


def tally(name, precision, seeds, change=changes.unchanged):
    return changes.tally(f"{name}, {precision}", outcomes(name, precision, seeds, change))
