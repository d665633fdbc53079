"""The parts of a low-rank analysis, each beside what a user would do without it.

As a module, this runs one of the first calls below in a process of its own, and prints its row.
"""

import json
import resource
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse
from scipy.special import expit

import iadmmn_jax as ia
from benchmarks.tools.timing import once, report, seconds
from iadmmn_jax import problems as P

KEY, RANKS, REGS, FOLDS = jax.random.key(0), (2, 5, 10), (1.0, 5.0, 25.0), 3
NEAR = 1e-4  # of its objective: L-BFGS is stopped once ten steps gain less


def _counts(m, n, rank=5):
    rng = np.random.default_rng(0)
    signal = 0.35 * rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
    return 1.0 * rng.poisson(np.exp(signal + rng.normal(0, 0.5, (m, 1)) + rng.normal(-0.5, 1, n)))


def _objective(x, counts, seen, reg):
    U, V, a, b = x
    h = jnp.where(seen, U @ V + a[:, None] + b, 0)
    loss = jnp.sum(seen * (jnp.exp(h) - counts * h - jax.scipy.special.entr(counts) - counts))
    return loss + reg / 2 * (jnp.sum(U**2) + jnp.sum(V**2)) + 0.015 * (a @ a + b.size * jnp.var(b))


@jax.jit
def _lbfgs(x, *data):
    optimiser, value_fn = optax.lbfgs(), lambda x: _objective(x, *data)

    def step(_, carry):
        value, grad = optax.value_and_grad_from_state(value_fn)(carry[0], state=carry[1])
        moves, memory = optimiser.update(
            grad, carry[1], carry[0], value=value, grad=grad, value_fn=value_fn
        )
        return optax.apply_updates(carry[0], moves), memory

    def ten_steps(carry):
        state = jax.lax.fori_loop(0, 10, step, carry[0])
        value = optax.tree.get(state[1], "value")
        return state, value, carry[1] - value > NEAR * value

    return jax.lax.while_loop(lambda c: c[2], ten_steps, ((x, optimiser.init(x)), jnp.inf, True))[
        0
    ][0]


def _grid_by_lbfgs(counts):
    """The same loop: each fit starts from the last at its rank, and the best pair is refitted."""
    folds = np.random.default_rng(0).integers(FOLDS, size=counts.shape)
    losses = np.zeros((len(RANKS), len(REGS)))
    for fold in range(FOLDS):
        for i, rank in enumerate(RANKS):
            x = P.low_rank_start(KEY, np.where(folds == fold, np.nan, counts), rank, "poisson")
            for j in reversed(range(len(REGS))):
                x = _lbfgs(x, counts, folds != fold, REGS[j])
                h = np.asarray(x[0] @ x[1] + x[2][:, None] + x[3])
                deviance = np.exp(h) - counts * (1 + h - np.log(np.maximum(counts, 1)))
                losses[i, j] += deviance[folds == fold].mean() / FOLDS
    i, j = np.unravel_index(losses.argmin(), losses.shape)
    jax.block_until_ready(
        _lbfgs(P.low_rank_start(KEY, counts, RANKS[i], "poisson"), counts, folds >= 0, REGS[j])
    )
    return losses


def _grid(size, ours):
    counts, found = _counts(size, 3 * size // 4), []

    def by_us():
        with warnings.catch_warnings(action="ignore"):
            return P.choose_low_rank(KEY, counts, "poisson", ranks=RANKS, regs=REGS).losses

    took = once(lambda: found.append(by_us() if ours else _grid_by_lbfgs(counts)))
    return {"seconds": took, "value": found[0].min()}


def _glm_pca(size, ours):
    """glmpca's penalty of 1 is our ridge of 1, and it takes each row's log mean as an offset."""
    counts, found = _counts(size, 3 * size // 4), []
    counts = counts[:, counts.sum(0) > 0]
    options = {"offset": np.log(counts.mean(1, keepdims=True)), "biases": False}
    options["row_covariates"] = np.ones(len(counts))

    def by_us():
        start = P.low_rank_start(KEY, counts, 5, "poisson", **options)
        U, V, C = ia.solve(P.low_rank(counts, "poisson", bias_reg=0, **options), start).x
        return np.asarray(U @ V), np.asarray(C)

    def by_glmpca():
        from glmpca.glmpca import glmpca

        np.random.seed(0)
        fit = glmpca(counts.T, 5, ctl={"maxIter": 5000, "eps": 1e-6, "optimizeTheta": False})
        return fit["factors"] @ fit["loadings"].T, fit["coefX"].T

    took = once(lambda: found.extend(by_us() if ours else by_glmpca()))
    h = found[0] + found[1] + options["offset"]
    deviance = np.sum(np.exp(h) - counts * (1 + h - np.log(np.maximum(counts, 1))))
    return {"seconds": took, "value": deviance + np.linalg.norm(found[0], "nuc")}


def _masked_cp(size, ours):
    rng, sides, found = np.random.default_rng(0), (size // 8, size // 10, size // 12), []
    truth = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 5)) for n in sides))
    data, seen = truth + 0.05 * rng.normal(size=sides), rng.random(sides) < 0.3
    start = P.factorization_start(KEY, data, 5, True, weights=seen)

    def by_tensorly():
        from tensorly.decomposition import parafac

        first = np.ones(5), [np.asarray(factor, float) for factor in start]
        limits = {"n_iter_max": 20_000, "tol": 1e-8}
        return parafac(data * seen, 5, init=first, mask=1.0 * seen, **limits)[1]

    took = once(
        lambda: found.extend(
            ia.solve(P.cp(np.where(seen, data, np.nan)), start).x if ours else by_tensorly()
        )
    )
    return {
        "seconds": took,
        "value": np.sum(seen * (np.einsum("ir,jr,kr->ijk", *found) - data) ** 2) / 2,
    }


def _ideal_points(size, _):
    rng, m, n = np.random.default_rng(0), 2 * size // 3, 7 * size // 4
    votes = 1.0 * (
        rng.random((m, n))
        < expit(rng.normal(size=(m, 1)) * rng.normal(size=n) + rng.normal(size=n))
    )
    options = {"biases": False, "row_covariates": np.ones(m)}
    problem = P.low_rank(votes, "logistic", **options)
    fit, found = ia.solve(problem, P.low_rank_start(KEY, votes, 1, "logistic", **options)), []
    took = once(lambda: found.append(ia.standard_errors(problem, fit, lambda x: x[0])))
    return {"seconds": took, "value": np.median(found[0])}


def _seconds_a_step(data, steps):
    problem, x0 = P.low_rank(data, "poisson"), P.low_rank_start(KEY, data, 10, "poisson")
    first = ia.solve(problem, x0, tol=0, max_steps=steps // 2)
    ia.solve(problem, first, tol=0, max_steps=1)
    return once(lambda: ia.solve(problem, first, tol=0, max_steps=steps)) / steps


def _sparse_counts(size, tiled):
    """Its value is the peak of the process, in GB. The dense side has the first 4% of the rows."""
    rng, m, n = np.random.default_rng(0), 500 * size // 3, 20 * size // 3
    parts = [
        sparse.csr_array(rng.poisson(0.031 * rng.gamma(4, 0.25, n), (m // 100, n)).astype("f"))
        for _ in range(100 if tiled else 4)
    ]
    data, parts = sparse.vstack(parts, "csr"), None
    each = _seconds_a_step(data, 4) if tiled else _seconds_a_step(data.toarray(), 72)
    return {
        "seconds": each * m / data.shape[0],
        "value": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def _gradient(size, ours):
    counts = _counts(size, 3 * size // 4)
    held = np.random.default_rng(0).random(counts.shape) < 0.2
    training = np.where(held, np.nan, counts)
    x0 = P.low_rank_start(KEY, training, 5, "poisson")

    def loss(reg):
        h = ia.solve(P.low_rank(training, "poisson", reg=reg), x0).y
        return jnp.mean(jnp.exp(h) - counts * h, where=held)

    function = jax.jit(jax.value_and_grad(loss) if ours else loss)
    slope = function(1.0)[1] if ours else (function(1.1) - function(0.9)) / 0.2
    return {"seconds": seconds(lambda: function(1.0)), "value": slope}


CASES = {
    "grid": (_grid, "a loop on optax.lbfgs"),
    "GLM-PCA": (_glm_pca, "glmpca"),
    "masked CP": (_masked_cp, "TensorLy"),
    "standard errors": (_ideal_points, None),
    "value and gradient": (_gradient, "the solve alone"),
    "a step in tiles": (_sparse_counts, "dense, for as many entries"),
}


def _in_a_process(name, size, who):
    command = [sys.executable, "-m", __name__, name, str(size), who]
    return json.loads(
        subprocess.check_output(command, cwd=Path(__file__).parents[2]).splitlines()[-1]
    )


def run(out, quick):
    rows = []
    for name, (_, peer) in list(CASES.items())[2:3] if quick else CASES.items():
        size = 60 if quick else 600
        ours, theirs = _in_a_process(name, size, "ours"), peer and _in_a_process(name, size, "peer")
        rows.append({"what": name, "ours, s": ours["seconds"], "our value": ours["value"]})
        if theirs:
            rows[-1] |= {"peer": peer, "peer, s": theirs["seconds"], "its value": theirs["value"]}
            rows[-1]["ours / peer"] = ours["seconds"] / theirs["seconds"]
        print(rows[-1], flush=True)
    report(out, "analysis", rows)


if __name__ == "__main__":
    row = CASES[sys.argv[1]][0](int(sys.argv[2]), sys.argv[3] == "ours")
    print(json.dumps({name: float(value) for name, value in row.items()}))
