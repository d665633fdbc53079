"""Each application beside what its users would pick, in time to equal accuracy.

A solver is a function of one knob, its steps or its tolerance. It is timed at the loosest setting
that passes the application's test of accuracy. Building and compiling are left out for all.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import iadmmn_jax as ia
from benchmarks.cases import can_run, instances, nist
from benchmarks.tools import peers
from benchmarks.tools.timing import report, seconds

P = ia.problems
STEPS = sorted({round(1.25**k) for k in range(39)})
TOLERANCES = [10.0**-k for k in range(1, 16)]


def time_to(good, solver, knobs=STEPS):
    for knob in knobs:
        if good(solver(knob)):
            return seconds(functools.partial(solver, knob), 0.2)
    return np.inf


def _solve(problem, x, steps):
    return ia.solve(problem, x, tol=0, max_steps=steps).x


def ours(problem, x):
    """Inside `jit`, like the JAX peers."""
    problem, x = jax.device_put((problem, x))
    return lambda steps: peers.compiled(_solve)(problem, x, steps)


def _smooth(x, problem):
    return problem.G(problem.h(x, problem.args), problem.args) + (
        problem.F(x, problem.args) if problem.F else 0
    )


def lbfgs(problem, x):
    problem, x = jax.device_put((problem, x))
    return lambda steps: peers.compiled(peers.lbfgs, _smooth)(x, problem, steps)[0]


def _levenberg_marquardt(model):
    import optimistix

    @jax.jit
    def fit(b, t, y, tol):
        solver = optimistix.LevenbergMarquardt(tol, tol)
        residuals = lambda b, _: model(b, t) - y  # noqa: E731
        return optimistix.least_squares(residuals, solver, b, max_steps=2000, throw=False).value

    return fit


def _scipy_fit(model, b, t, y, tol):
    tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), tol)
    return least_squares(
        lambda b: model(b, t, np) - y, b, method="lm", x_scale="jac", **tolerances
    ).x


def _nist_run(model, optimistix, data, start):
    problem = P.regression(lambda x, t: model(x[0], t), data.x, data.y)
    good, fixed = data.matched_by, (start, data.x, data.y)
    solver = ours(problem, (start,))
    return {
        "ours": time_to(good, lambda steps: solver(steps)[0]),
        "SciPy least_squares": time_to(
            good, functools.partial(_scipy_fit, model, *fixed), TOLERANCES
        ),
        "Optimistix LM": time_to(good, functools.partial(optimistix, *fixed), TOLERANCES),
    }


def regressions(quick):
    if quick or not can_run("the NIST regressions"):
        return
    runs = []
    for name, model in nist.MODELS.items():
        data, optimistix = nist.read(name), _levenberg_marquardt(model)
        runs += [_nist_run(model, optimistix, data, start) for start in data.starts]
    solved = ", ".join(f"{name} {sum(run[name] < np.inf for run in runs)}" for name in runs[0])
    common = [run for run in runs if max(run.values()) < np.inf]
    means = {name: np.exp(np.mean([np.log(run[name]) for run in common])) for name in runs[0]}
    yield f"NIST to 4 digits, geometric mean of {len(common)} runs (solved: {solved})", means


def _many_fits(model, t, ys, start):
    exact = np.array([_scipy_fit(model, start, t, y, 1e-14) for y in ys])

    @jax.jit
    def batch(ys, tol):
        def fit(y):
            problem = P.regression(lambda x, t: model(x[0], t), t, y)
            return ia.solve(problem, (start,), tol=tol).x[0]

        return jax.vmap(fit)(ys)

    optimistix = jax.jit(jax.vmap(_levenberg_marquardt(model), (None, None, 0, None)))
    solvers = {
        "ours": lambda tol: batch(ys, tol),
        "SciPy loop": lambda tol: [_scipy_fit(model, start, t, y, tol) for y in ys],
        "Optimistix LM, vmap": lambda tol: optimistix(start, t, ys, tol),
    }
    good = functools.partial(np.allclose, exact, rtol=1e-4, atol=1e-5)
    return {name: time_to(good, solver, TOLERANCES) for name, solver in solvers.items()}


def many_regressions(quick):
    count = 20 if quick else 1000
    decays = instances.decay, *instances.decays(count), np.array([1.0, 1.0, 0.0])
    yield f"{count} decays, to 4 digits", _many_fits(*decays)
    if not quick:
        peaks = instances.peak, *instances.peaks(count), np.array([1.5, 0.0, 1.0, 0.0])
        yield f"{count} peaks, to 4 digits", _many_fits(*peaks)


def network(quick):
    inputs, targets = instances.teacher_data()
    x = P.network_start(jax.random.key(0), (10, 3 if quick else 16, 1))
    problem = P.regression(P.network, inputs, targets, penalty=(ia.prox.l1(0.1),) * 2)

    @jax.jit
    def value(x, problem):
        return _smooth(x, problem) + 0.1 * sum(jnp.sum(jnp.abs(v)) for v in jax.tree.leaves(x))

    target = 1.01 * ia.solve(problem, x).objective
    solvers = {
        "ours": ours(problem, x),
        "optax.lbfgs": lambda steps: peers.compiled(peers.lbfgs, value)(x, problem, steps)[0],
    }
    times = {name: time_to(lambda x: value(x, problem) <= target, s) for name, s in solvers.items()}
    yield "network with l1, to 1% of the objective", times


def risk_parity(quick):
    n = 20 if quick else 500
    C = instances.covariance(n)
    start = P.risk_parity_start(C)
    for label, bounds in (("to 1e-6", (0.0, 1.0)), ("binding bounds, to 0.01%", (0.3 / n, 2 / n))):
        problem, free = P.risk_parity(C, *bounds), bounds[1] == 1
        solver, w = ours(problem, start), np.asarray(start[0])
        build = functools.cache(functools.partial(instances.ipopt_risk_parity, C, *bounds, free))
        w = w / np.sqrt(w @ C @ w) if free else w

        def cost(weights, free=free):
            imbalance = instances.risk_imbalance(np.asarray(weights), C)
            return np.abs(imbalance).max() if free else np.sum(imbalance**2)

        target = 1e-6 if free else 1.0001 * max(cost(solver(200)[0]), cost(build(1e-8)(w)))
        solvers = {
            "ours": (lambda steps, solver=solver: solver(steps)[0], STEPS),
            "IPOPT": (lambda tol, build=build, w=w: build(tol)(w), TOLERANCES[1::3]),
        }
        good = lambda weights, cost=cost, target=target: cost(weights) <= target  # noqa: E731
        yield (
            f"risk parity, {n} assets, {label}",
            {k: time_to(good, *s) for k, s in solvers.items()},
        )


def _against_lbfgs(good, problem, x):
    return {
        "ours": time_to(good, ours(problem, x)),
        "optax.lbfgs": time_to(good, lbfgs(problem, x)),
    }


def phase_retrieval(quick):
    A, intensities, signal = instances.phase_retrieval(20 if quick else 200, 0)
    problem, x = P.phase_retrieval(A, intensities), P.phase_retrieval_start(A, intensities)
    times = _against_lbfgs(lambda x: instances.error_up_to_sign(x[0], signal) < 0.01, problem, x)
    yield "phase retrieval, to 1%", times


def conductivity(quick):
    _, *measured, noise = instances.conductivity(8 if quick else 32)
    problem, x = P.conductivity(*measured, noise), P.conductivity_start(*measured)
    target, value = 1.001 * ia.solve(problem, x).objective, jax.jit(_smooth)
    yield "conductivity, to 0.1%", _against_lbfgs(lambda x: value(x, problem) <= target, problem, x)


def gan(quick):
    def covers(samples):
        shares = instances.mode_shares(samples)
        return shares.min() > 0.05 and shares.sum() > 0.75

    players = {
        "ours": lambda problem, x: ia.solve(problem, x, max_steps=2).x,
        "optax.lbfgs": lambda problem, x: peers.lbfgs(_smooth, x, problem, 10)[0],
    }
    if not quick:
        times = {}
        with jax.enable_x64(False):
            for name, turn in players.items():
                play = functools.partial(
                    instances.gan, instances.ring(512), jax.random.key(0), solve=turn
                )
                times[name] = time_to(covers, jax.jit(play, static_argnums=0), (25, 50, 100, 200))
        yield "LSGAN, to cover 8 modes", times


def factorizations(quick):
    from sklearn.decomposition import non_negative_factorization

    key, (m, n, rank) = jax.random.key(0), (30, 20, 2) if quick else (500, 300, 10)
    X = instances.nonnegative_factors(m, n, rank)[0]
    x = jax.tree.map(np.asarray, P.factorization_start(key, X, rank, nonnegative=True))

    def scikit(steps):
        return non_negative_factorization(
            X, *(f.copy() for f in x), rank, init="custom", tol=0, max_iter=steps
        )

    def misfit(x):
        return np.sum((np.asarray(x[0]) @ np.asarray(x[1]) - X) ** 2)

    solvers, target = (
        {"ours": ours(P.nmf(X), x), "scikit-learn": scikit},
        1.001 * misfit(scikit(1000)),
    )
    yield "NMF, to 0.1%", {k: time_to(lambda x: misfit(x) <= target, s) for k, s in solvers.items()}

    T = instances.tensor((8, 7, 6) if quick else (50, 40, 30), 2 if quick else 6)[0]
    problem, start = P.cp(T), P.factorization_start(key, T, 2 if quick else 6)
    least, value = 1.001 * ia.solve(problem, start).objective, jax.jit(_smooth)
    yield "CP, to 0.1%", _against_lbfgs(lambda x: value(x, problem) <= least, problem, start)


def run(out, quick):
    parts = (regressions, many_regressions, network, risk_parity, phase_retrieval, conductivity)
    rows = []
    with jax.enable_x64(), warnings.catch_warnings(action="ignore"):
        for part in (*parts, gan, factorizations):
            for name, times in part(quick):
                mine = times.pop("ours")
                rows += [
                    {
                        "application": name,
                        "ours, ms": 1e3 * mine,
                        "peer": peer,
                        "peer, ms": 1e3 * took,
                        "peer / ours": took / mine,
                    }
                    for peer, took in times.items()
                ]
                print(rows[-1], flush=True)
    report(out, "applications", rows)
