"""Total variation and robust PCA beside pyproximal, and an ODE fit beside SciPy."""

import contextlib
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
from pyproximal.optimization import primal, primaldual
from scipy import fft, integrate, optimize

import iadmmn_jax as ia
from benchmarks.tools.timing import once, report, warm_seconds

GAP = 1e-4
PATIENCE = 4  # times our seconds, after which a peer's run is given up


class Case(NamedTuple):
    problem: ia.Problem
    x0: np.ndarray
    objective: Any  # in NumPy and float64
    peers: dict  # each takes a callback, and runs until that raises


def total_variation(n, weight=0.01, seed=0):
    rng, (i, j) = np.random.default_rng(seed), np.indices((n, n)) / n
    discs = rng.uniform([0, 0, 0.05, -0.5], [1, 1, 0.25, 0.5], (20, 4))
    image = sum(level * (np.hypot(i - a, j - b) < radius) for a, b, radius, level in discs)
    width = 2 * np.pi * 1.5  # of a Gaussian blur of 1.5 pixels
    response = np.exp(-((width * np.hypot(fft.fftfreq(n)[:, None], fft.rfftfreq(n))) ** 2) / 2)
    response = response.astype(np.float32)

    def blur(x, fft=fft):
        return fft.irfft2(response * fft.rfft2(x.reshape(n, n)))

    def differences(x, xp=np):
        return xp.stack([xp.diff(x, axis=0, append=x[-1:]), xp.diff(x, axis=1, append=x[:, -1:])])

    seen = (blur(image) + 0.02 * rng.normal(size=(n, n))).astype(np.float32)
    problem = ia.Problem(
        F=lambda x, seen: jnp.sum((blur(x, jnp.fft) - seen) ** 2) / 2,
        h=lambda x, _: differences(x, jnp),
        g=ia.prox.group_l2(weight, axis=0),
        args=seen,
    )

    def objective(x):
        x = np.asarray(x, float).reshape(n, n)
        return np.sum((blur(x) - seen) ** 2) / 2 + weight * np.hypot(*differences(x)).sum()

    def flat_blur(x):
        return blur(x).ravel()

    A = pylops.FunctionOperator(flat_blur, flat_blur, n * n, dtype="float32")
    D = pylops.Gradient((n, n), kind="forward", dtype="float32")
    b, norms = seen.ravel(), pyproximal.L21(2, weight)

    def admm(tau):
        return lambda callback: primal.ADMML2(
            norms, A, b, D, b, tau, niter=10**6, callback=callback, iter_lim=3
        )

    def chambolle_pock(tau):
        misfit = pyproximal.L2(b=b)
        both = pyproximal.VStack([misfit, norms], nn=[n * n, 2 * n * n])
        return lambda callback: primaldual.PrimalDual(
            pyproximal.Box(), both, pylops.VStack([A, D]), b, tau, 0.99 / 9 / tau,
            niter=10**6, callback=callback,
        )  # fmt: skip

    peers = {f"ADMM, tau={tau}": admm(tau) for tau in (1, 3, 10, 30)}
    peers |= {f"primal-dual, tau={tau}": chambolle_pock(tau) for tau in (0.1, 0.3, 1.0, 3.0, 10.0)}
    return Case(problem, seen, objective, peers)


def robust_pca(n, seed=0):
    rng, weight = np.random.default_rng(seed), n**-0.5
    data = rng.normal(size=(n, n // 20)) @ rng.normal(size=(n // 20, n))
    data = (data + (rng.random((n, n)) < 0.1) * rng.uniform(-30, 30, (n, n))).astype(np.float32)
    problem = ia.Problem(
        f=ia.prox.nuclear_norm(), h=lambda x, data: data - x, g=ia.prox.l1(weight), args=data
    )

    def objective(x):
        x = np.asarray(x, float).reshape(n, n)
        return np.linalg.norm(x, "nuc") + weight * np.abs(data - x).sum()

    def admm(tau):
        terms = pyproximal.Nuclear((n, n)), pyproximal.L1(weight, g=data.ravel())
        return lambda callback: primal.ADMM(
            *terms, 0 * data.ravel(), tau, niter=10**6, callback=callback
        )

    return Case(
        problem, 0 * data, objective, {f"ADMM, tau={t}": admm(t) for t in (1, 3, 10, 30, 100)}
    )


class _Done(Exception):
    pass


def _peer_seconds(peer, reached, limit):
    """Its time to the target, with the clock stopped for each look at the objective."""
    spent, began = 0.0, time.perf_counter()

    def look(x):
        nonlocal spent, began
        spent += time.perf_counter() - began
        if spent > limit or reached(x):
            raise _Done
        began = time.perf_counter()

    with contextlib.suppress(_Done):
        peer(look)
    return spent if spent <= limit else np.inf


def _memory(case):
    compiled = jax.jit(lambda problem, x: ia.solve(problem, x).x).lower(case.problem, case.x0)
    return compiled.compile().memory_analysis().temp_size_in_bytes


def _row(name, case):
    def solve(x, steps):
        return ia.solve(case.problem, x, tol=0, max_steps=steps)

    first = once(lambda: solve(case.x0, 0))
    default = ia.solve(case.problem, case.x0)
    target = (1 + GAP) * case.objective(solve(case.x0, 3 * int(default.steps)).x)
    run = solve(case.x0, 0)
    while case.objective(run.x) > target:
        run = solve(run, 2)
    ours = warm_seconds(lambda: solve(case.x0, int(run.steps)))
    theirs, limit = {}, PATIENCE * ours
    for label, peer in case.peers.items():
        theirs[label] = _peer_seconds(peer, lambda x: case.objective(x) <= target, limit)
        limit = min(limit, theirs[label])
    best = min(theirs, key=theirs.get)
    row = {"case": name, "steps": int(run.steps), "ours, s": ours, "compiling, s": first}
    return row | {"peer": best, "peer, s": theirs[best], "peer / ours": theirs[best] / ours}


def _ode_row():
    """Two rate constants of A -> B -> C, from B's concentration, to 4 digits."""
    import diffrax

    def rates(t, c, k, xp=jnp):
        return xp.array([-k[0] * c[0], k[0] * c[0] - k[1] * c[1]])

    times, c0, k0 = np.linspace(0.2, 8, 40), np.array([1.0, 0.0]), np.array([2.0, 0.1])
    readings = (np.exp(-0.4 * times) - np.exp(-1.2 * times)) * 1.5
    readings += 0.01 * np.random.default_rng(0).normal(size=times.size)

    def by_diffrax(k, _):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, 8.0, None, c0, k,
            saveat=diffrax.SaveAt(ts=times), stepsize_controller=diffrax.PIDController(1e-7, 1e-9),
        ).ys[:, 1]  # fmt: skip

    def by_scipy(_, *k):
        path = integrate.odeint(
            rates, c0, np.r_[0, times], (k, np), rtol=1e-7, atol=1e-9, tfirst=True
        )
        return path[1:, 1]

    problem = ia.Problem(h=by_diffrax, G=lambda y, _: jnp.sum((y - readings) ** 2))

    def ours():
        fit = ia.solve(problem, k0, tol=1e-5)
        return fit.x, ia.covariance(problem, fit)

    def theirs():
        return optimize.curve_fit(by_scipy, times, readings, k0, epsfcn=1e-10)

    with jax.enable_x64():
        first = once(ours)
        np.testing.assert_allclose(ours()[0], theirs()[0], rtol=1e-4)
        np.testing.assert_allclose(ours()[1], theirs()[1], rtol=1e-2)
        our, their = warm_seconds(ours), warm_seconds(theirs)
    row = {"case": "ODE rates with covariance", "ours, s": our, "compiling, s": first}
    return row | {"peer": "SciPy curve_fit, odeint", "peer, s": their, "peer / ours": their / our}


def run(out, quick):
    pixels, side = 256, 40 if quick else 200
    rows = [_row(f"robust PCA, {side} by {side}", robust_pca(side))]
    if not quick:
        rows += [
            _row(f"total variation, {pixels} by {pixels}", total_variation(pixels)),
            _ode_row(),
        ]
        rows[1]["memory, 4 x pixels"] = _memory(total_variation(512)) / _memory(
            total_variation(256)
        )
    report(out, "nonsmooth", rows)
