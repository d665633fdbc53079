"""Seeded problems in which single entries of x and of h(x) have other units.

Each family is a function of plain unknowns z. The solver sees x = z * x_units and
h * h_units, and G undoes the second. Some instances also weigh single rows of the loss, or pin
single unknowns by a stiff F.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import iadmmn_jax as ia

DECADES = 8
T = np.linspace(0, 1, 40)


class Family(NamedTuple):
    model: Callable  # (z, xp) -> a vector
    draw: Callable  # (rng) -> the planted z, a start, and the noise
    loss: str = "squares"
    blocks: tuple[tuple[int, ...], ...] | None = None  # the shapes that x is cut into
    rescaled: bool = True  # units in h would hide a factorization's structure


def _near(rng, z, spread):
    z = np.asarray(z, float) * np.exp(0.2 * rng.normal(size=len(z)))
    return z, z * np.exp(spread * rng.normal(size=len(z))), rng.choice([0, 1e-3, 3e-2])


def _chain(z, xp):
    return xp.concatenate([10 * (z[1:] - z[:-1] ** 2), 1 - z[:-1]])


def _valley(size, far):
    return lambda rng: (np.ones(size), 1 + far * rng.uniform(-0.5, 1, size), rng.choice([0, 0.03]))


def _factorization(m, n, rank, loss="squares", rescaled=True):
    def model(z, xp):
        return (z[: m * rank].reshape(m, rank) @ z[m * rank :].reshape(rank, n)).ravel()

    def draw(rng):
        return *rng.uniform(0.1, 1.5, (2, (m + n) * rank)), rng.choice([0.01, 0.1])

    return Family(model, draw, loss, ((m, rank), (rank, n)), rescaled)


def _decay(z, xp):
    return z[0] * xp.exp(-z[1] * T) + z[2]


def _peak(z, xp):
    return z[0] * xp.exp(-0.5 * ((T - z[1]) / z[2]) ** 2) + z[3]


FAMILIES = {
    "decay": Family(_decay, lambda rng: _near(rng, [2, 4, 0.5], 1)),
    "robust decay": Family(_decay, lambda rng: _near(rng, [2, 4, 0.5], 0.5), "robust"),
    "peak": Family(_peak, lambda rng: _near(rng, [2, 0.5, 0.15, 0.3], 0.2)),
    "polynomial": Family(lambda z, xp: np.vander(T, 6) @ z, lambda rng: _near(rng, [1] * 6, 2)),
    "valley": Family(_chain, _valley(2, 20)),
    "valley in G": Family(_chain, _valley(4, 2), "whole"),
    "long valley": Family(_chain, _valley(300, 0.4)),
    "small factorization": _factorization(8, 6, 2),
    "factorization": _factorization(30, 20, 4),
    "plain factorization": _factorization(30, 20, 4, rescaled=False),
}


class Instance(NamedTuple):
    start: np.ndarray
    data: np.ndarray
    x_units: np.ndarray
    h_units: np.ndarray
    weights: np.ndarray  # roots of the rows' weights
    stiffness: np.ndarray  # the root of the weight that pulls each unknown to its `anchor`
    anchor: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _few(rng, size, values, otherwise):
    chosen = rng.permutation(size) < rng.integers(1, 4)
    return np.where(chosen, values, otherwise)


def instance(family, seed, bounded):
    rng = np.random.default_rng(seed)
    planted, start, noise = family.draw(rng)
    clean = family.model(planted, np)
    data = clean + noise * rng.normal(size=clean.shape)
    if family.loss == "robust":
        data += 5 * (rng.random(clean.shape) < 0.1)

    def units(size):
        exponents = _few(rng, size, rng.uniform(-DECADES, DECADES, size), 0)
        return 10 ** (exponents * family.rescaled)

    def heavy(size, otherwise):
        roots = 10 ** rng.uniform(-DECADES / 2, DECADES / 2, size)
        return _few(rng, size, roots, otherwise) if rng.random() < 0.3 else np.full(size, otherwise)

    n, m = len(start), len(data)
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    if bounded:
        lower, upper = np.zeros(n), _few(rng, n, planted * rng.uniform(0.7, 1.3, n), np.inf)
    weights, stiffness = heavy(m, 1.0), heavy(n, 0.0)
    start = np.clip(start, lower, upper)
    return Instance(start, data, units(n), units(m), weights, stiffness, planted, lower, upper)


def residuals(family, z, case, xp=np):
    """Half the sum of their squares is the objective."""
    misfit = _row_losses(family, family.model(z, xp), case, xp)
    return xp.concatenate([misfit, case.stiffness * (z - case.anchor)])


def _row_losses(family, values, case, xp):
    errors = values - case.data
    if family.loss == "robust":  # its square is 2 d^2 (sqrt(1 + (e / d)^2) - 1), with d = 0.1
        errors = errors * xp.sqrt(2 / (1 + xp.sqrt(1 + 100 * errors**2)))
    return case.weights * errors


def _cut(family, flat):
    shapes = family.blocks or (flat.shape,)
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    return tuple(flat[e - np.prod(s) : e].reshape(s) for s, e in zip(shapes, ends, strict=True))


def plain(x, case):
    return jnp.concatenate([block.ravel() for block in x]) / case.x_units


def functions(family):
    """h, G and F, of an `Instance` as their args."""

    def h(x, case):
        if not family.rescaled:
            return x[0] @ x[1]
        z = plain(x, case)
        return z if family.loss == "whole" else family.model(z, jnp) * case.h_units

    def G(y, case):
        if not family.rescaled:
            weights, data = case.weights.reshape(y.shape), case.data.reshape(y.shape)
            return jnp.sum((weights * (y - data)) ** 2) / 2
        values = family.model(y, jnp) if family.loss == "whole" else y / case.h_units
        return jnp.sum(_row_losses(family, values, case, jnp) ** 2) / 2

    def F(x, case):
        parts = (_cut(family, v) for v in (case.stiffness, case.x_units, case.anchor))
        pulls = zip(x, *parts, strict=True)
        return sum(jnp.sum((k * (v / unit - a)) ** 2) for v, k, unit, a in pulls) / 2

    return h, G, F


def as_problem(parts, family, case, bounded):
    """The problem and its start, in the solver's units."""
    terms = None
    if bounded:
        bounds = (_cut(family, bound * case.x_units) for bound in (case.lower, case.upper))
        terms = tuple(map(ia.prox.box, *bounds))
    return ia.Problem(*parts, f=terms, args=case), _cut(family, case.start * case.x_units)
