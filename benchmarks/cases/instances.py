"""Seeded instances with a known answer, for the applications' benchmarks and tests."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import splu

import iadmmn_jax as ia


def covariance(assets, seed=0):
    """A market factor, and nine more whose loadings have both signs."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(assets, 10)) * 0.08
    loadings[:, 0] += 0.1
    return loadings @ loadings.T + np.diag(rng.uniform(0.05, 0.4, assets) ** 2)


def risk_imbalance(weights, covariance):
    contributions = weights * (covariance @ weights)
    return len(weights) * contributions / contributions.sum() - 1


def ipopt_risk_parity(covariance, lower, upper, barrier=False, tol=1e-10):
    """A function from a start to IPOPT's weights, for our objective or the log-barrier form."""
    import casadi

    n = len(covariance)
    w = casadi.MX.sym("w", n)
    options = {"ipopt": {"print_level": 0, "sb": "yes", "tol": tol}, "print_time": False}
    if barrier:
        objective = casadi.bilin(covariance, w, w) / 2 - casadi.sum1(casadi.log(w)) / n
        inputs = [w, *(casadi.MX.sym(*s) for s in (("p", 0), ("weight", 1), ("multipliers", 0)))]
        hessian = casadi.triu(inputs[2] * (covariance + casadi.diag(w**-2 / n)))
        options["hess_lag"] = casadi.Function("hessian", inputs, [hessian])
        solver = casadi.nlpsol("barrier", "ipopt", {"x": w, "f": objective}, options)
        limits = {"lbx": 1e-12}
    else:
        shares = w * casadi.mtimes(covariance, w)
        objective = casadi.sumsqr(n * shares / casadi.sum1(shares) - 1) / 2
        if n > 100:  # casadi takes long to build a dense Hessian of this order
            options["ipopt"]["hessian_approximation"] = "limited-memory"
        program = {"x": w, "f": objective, "g": casadi.sum1(w)}
        solver = casadi.nlpsol("parity", "ipopt", program, options)
        limits = {"lbx": lower, "ubx": upper, "lbg": 1, "ubg": 1}

    def solve(start):
        weights = np.ravel(solver(x0=np.asarray(start), **limits)["x"])
        weights = weights if barrier else weights.clip(lower, upper)  # IPOPT relaxes its bounds
        return weights / weights.sum()

    return solve


def phase_retrieval(n, seed, outliers=0.1):
    rng = np.random.default_rng(seed)
    A, signal = rng.normal(size=(8 * n, n)), rng.normal(size=n)
    intensities = (A @ signal) ** 2
    wrong = rng.choice(8 * n, round(outliers * 8 * n), replace=False)
    intensities[wrong] = np.abs(rng.normal(size=len(wrong))) * 10 * intensities.mean()
    return A, intensities, signal


def error_up_to_sign(found, signal):
    return min(np.linalg.norm(s * np.asarray(found) - signal) for s in (1, -1)) / np.linalg.norm(
        signal
    )


def sparse_potentials(log_conductivity, sources):
    """The PDE solved again, from a matrix that is assembled cell by cell."""
    sigma = np.exp(log_conductivity)
    number = np.arange(sigma.size).reshape(sigma.shape)
    matrix = sparse.lil_array((sigma.size, sigma.size))
    for i, j in np.ndindex(sigma.shape):
        for k, m in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
            inside = 0 <= k < sigma.shape[0] and 0 <= m < sigma.shape[1]
            link = 2 / (1 / sigma[i, j] + 1 / sigma[k, m]) if inside else 2 * sigma[i, j]
            matrix[number[i, j], number[i, j]] += link
            if inside:
                matrix[number[i, j], number[k, m]] -= link
    return splu(matrix.tocsc()).solve(sources.reshape(len(sources), -1).T).T.reshape(sources.shape)


def conductivity(n, seed=0):
    """Two inclusions, nine sources, a sensor in every third cell, and 1% noise."""
    u, v = np.meshgrid(*[(np.arange(n) + 0.5) / n] * 2, indexing="ij")
    field = np.exp(-((u - 0.3) ** 2 + (v - 0.35) ** 2) / 0.03)
    field -= 0.8 * np.exp(-((u - 0.7) ** 2 + (v - 0.65) ** 2) / 0.02)
    sources = np.zeros((9, n, n))
    for k in range(9):
        sources[k, (2 * (k // 3) + 1) * n // 6, (2 * (k % 3) + 1) * n // 6] = 1
    sensors = np.array([(i, j) for i in range(1, n, 3) for j in range(1, n, 3)])
    clean = sparse_potentials(field, sources)[:, sensors[:, 0], sensors[:, 1]]
    noise = 0.01 * float(np.sqrt(np.mean(clean**2)))
    readings = clean + noise * np.random.default_rng(seed).normal(size=clean.shape)
    return field, sources, sensors, readings, noise


def nonnegative_factors(m, n, rank, seed=0, noise=0.01):
    rng = np.random.default_rng(seed)
    U, V = (rng.exponential(size=s) * (rng.random(s) < 0.5) for s in ((m, rank), (rank, n)))
    return np.abs(U @ V + noise * rng.normal(size=(m, n))), U, V


def tensor(shape, rank, seed=0, noise=0.01):
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(n, rank)) for n in shape]
    return np.einsum("ir,jr,kr->ijk", *factors) + noise * rng.normal(size=shape), factors


def worst_match(found, planted):
    """The least cosine between a planted column and the found one that is paired with it."""
    found, planted = (np.asarray(a) / np.linalg.norm(a, axis=0) for a in (found, planted))
    cosines = np.abs(planted.T @ found)
    return cosines[linear_sum_assignment(-cosines)].min()


def decay(b, t, xp=jnp):
    return b[0] * xp.exp(-b[1] * t) + b[2]


def decays(count, seed=0):
    rng = np.random.default_rng(seed)
    t, truth = np.linspace(0, 4, 50), rng.uniform([1, 0.5, -1], [5, 3, 1], (count, 3))
    return t, decay(truth.T[..., None], t, np) + 0.02 * rng.normal(size=(count, 50))


def peak(b, t, xp=jnp):
    return b[0] * xp.exp(-(((t - b[1]) / b[2]) ** 2) / 2) + b[3]


def peaks(count, seed=0):
    rng = np.random.default_rng(seed)
    t, truth = np.linspace(-3, 3, 40), rng.uniform([1, -0.7, 0.6, -1], [3, 0.7, 1.2, 1], (count, 4))
    return t, peak(truth.T[..., None], t, np) + 0.05 * rng.normal(size=(count, 40))


def teacher_data(seed=0):
    """A target that uses 2 of its 10 inputs."""
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(400, 10))
    clean = np.tanh(2 * inputs[:, :1]) - np.tanh(inputs[:, :1] + inputs[:, 1:2])
    return inputs, clean + 0.02 * rng.normal(size=clean.shape)


MODES = 2 * np.stack([f(np.arange(8) * np.pi / 4) for f in (np.cos, np.sin)], 1)


def ring(count, seed=0):
    rng = np.random.default_rng(seed)
    return (MODES[np.arange(count) % 8] + 0.1 * rng.normal(size=(count, 2))).astype(np.float32)


def mode_shares(samples):
    """The share of the samples within three deviations of each mode."""
    return (np.linalg.norm(np.asarray(samples)[:, None] - MODES, axis=2) < 0.3).mean(0)


def gan(real, key, rounds, solve):
    """Alternate the two players' turns, each by `solve(problem, x0)`. Returns fresh samples."""
    keys, P = jax.random.split(key, 4), ia.problems
    judge, critic = P.fourier_discriminator(keys[0], 2, lengths=(2.0, 0.7, 0.25))

    def turn(players, key):
        generator, critic = players
        noise = jax.random.normal(key, real.shape)
        fake = P.network(generator, noise)
        critic = solve(P.lsgan_discriminator(judge, real, fake), critic)
        reply = P.lsgan_generator(P.network, judge, critic, noise, fake)
        return (solve(reply, generator), critic), None

    players = P.network_start(keys[1], (2, 32, 32, 2)), critic
    generator = jax.lax.scan(turn, players, jax.random.split(keys[2], rounds))[0][0]
    return P.network(generator, jax.random.normal(keys[3], (2000, 2)))
