"""Seeded programs of 200 to 20,000 unknowns. Each is written once, for JAX and for CasADi.

`cost` and `rows` take the blocks and an array library: `jax.numpy`, or NumPy on arrays of symbols.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import iadmmn_jax as ia

INF = np.inf


class Range(NamedTuple):
    lower: Any
    upper: Any


class Loss(NamedTuple):
    """max(left v, right v)"""

    left: float
    right: float


EQUAL, FREE, POSITIVE = Range(0.0, 0.0), Range(-INF, INF), Range(0.0, INF)


def _term(kind):
    if isinstance(kind, Loss):
        weight = kind.right - kind.left
        return ia.prox.pinball(kind.right / weight, weight)
    return None if kind is FREE else ia.prox.equal_to(0.0) if kind is EQUAL else ia.prox.box(*kind)


class Case(NamedTuple):
    x0: tuple
    cost: Callable
    rows: Callable  # a tuple of arrays
    kinds: tuple  # a `Range` or `Loss` for each of those; or () for least squares on the rows
    bounds: tuple = ()  # a `Range` for each block

    def problem(self):
        if not self.kinds:
            return ia.Problem(
                h=lambda x, _: self.rows(x, jnp), G=lambda y, _: sum(jnp.sum(v**2) for v in y) / 2
            )
        return ia.Problem(
            F=lambda x, _: self.cost(x, jnp),
            h=lambda x, _: self.rows(x, jnp),
            g=tuple(map(_term, self.kinds)),
            f=tuple(map(_term, self.bounds)) or None,
        )

    def judge(self, x):
        """The objective and the largest violation, by NumPy alone."""
        x = tuple(np.asarray(block, float) for block in x)
        rows, objective, violation = self.rows(x, np), self.cost(x, np), 0.0
        if not self.kinds:
            return sum(np.sum(v**2) for v in rows) / 2, 0.0
        for v, kind in zip((*rows, *x), (*self.kinds, *self.bounds), strict=False):
            if isinstance(kind, Loss):
                objective += np.maximum(kind.left * v, kind.right * v).sum()
            else:
                violation = max(violation, np.max(kind.lower - v), np.max(v - kind.upper))
        return float(objective), float(violation)


def times(matrix, x):
    """A product that stays quick on symbols."""
    if x.dtype != object:
        return matrix @ x
    import casadi

    product = casadi.mtimes(casadi.DM(sparse.csc_matrix(matrix)), casadi.vertcat(*x))
    return np.array([product[k] for k in range(len(matrix))], object)


def _nothing(x, xp):
    return 0.0


def _runge_kutta(slope, states, dt):
    k1 = slope(states)
    k2 = slope(states + dt / 2 * k1)
    k3 = slope(states + dt / 2 * k2)
    return states + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(states + dt * k3))


def trapezoid_defects(states, slopes, dt, xp):
    return xp.diff(states, axis=0) - dt * (slopes[1:] + slopes[:-1]) / 2


def cart(steps):
    dt = 3 / steps

    def rows(x, xp):
        states, u = x
        moves = dt * xp.stack([states[:-1, 1], u], 1)
        return states[0], states[-1] - np.array([2.0, 0.0]), states[1:] - states[:-1] - moves

    x0 = np.zeros((steps + 1, 2)), np.zeros(steps)
    return Case(
        x0, lambda x, xp: dt * xp.sum(x[1] ** 2), rows, (EQUAL,) * 3, (FREE, Range(-1.1, 1.1))
    )


def masses(steps, count=6):
    """A row of masses on springs, as in Wang and Boyd's fast model-predictive control."""
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    pushes = np.kron(np.eye(count // 2), [[1.0], [-1.0]])
    first = np.r_[2 * np.cos(2.0 * np.arange(count)), np.zeros(count)]

    def rows(x, xp):
        places, speeds, u = x[0][:, :count], x[0][:, count:], x[1]
        forces = places[:-1] @ springs + u @ pushes.T
        return (
            x[0][0] - first,
            xp.diff(speeds, axis=0) - 0.2 * forces,
            xp.diff(places, axis=0) - 0.2 * speeds[1:],
        )

    x0 = np.zeros((steps + 1, 2 * count)), np.zeros((steps, count // 2))
    bounds = Range(-4.0, 4.0), Range(-0.5, 0.5)
    return Case(x0, lambda x, xp: xp.sum(x[0] ** 2) + xp.sum(x[1] ** 2), rows, (EQUAL,) * 3, bounds)


def pendulum(steps):
    """A swing-up with too little torque to lift it at once."""
    dt = 8 / steps

    def rows(x, xp):
        states, u = x
        after = _runge_kutta(lambda s: xp.stack([s[:, 1], u - xp.sin(s[:, 0])], 1), states[:-1], dt)
        return states[0], states[-1] - np.array([np.pi, 0.0]), states[1:] - after

    x0 = np.linspace([0, 0], [np.pi, 0], steps + 1), np.zeros(steps)
    return Case(
        x0, lambda x, xp: dt * xp.sum(x[1] ** 2), rows, (EQUAL,) * 3, (FREE, Range(-0.8, 0.8))
    )


def van_der_pol(steps):
    dt = 10 / steps

    def rows(x, xp):
        states, u = x

        def slope(s):
            return xp.stack([(1 - s[:, 1] ** 2) * s[:, 0] - s[:, 1] + u, s[:, 0]], 1)

        return states[0] - np.array([0.0, 1.0]), states[1:] - _runge_kutta(slope, states[:-1], dt)

    x0, bounds = (
        (np.zeros((steps + 1, 2)), np.zeros(steps)),
        (Range(np.array([-0.25, -INF]), INF), Range(-1.0, 1.0)),
    )
    return Case(
        x0, lambda x, xp: dt * (xp.sum(x[0] ** 2) + xp.sum(x[1] ** 2)), rows, (EQUAL,) * 2, bounds
    )


def unicycle(steps):
    """Past two discs, from a straight line that runs through both."""
    dt, first = 4 / steps, np.array([-4.0, 0.3, 0.0])

    def rows(x, xp):
        states, (speed, turning) = x[0], x[1].T
        east, north, heading = states.T
        moves = xp.stack([speed * xp.cos(heading[:-1]), speed * xp.sin(heading[:-1]), turning], 1)
        room = (
            xp.stack([(east + 2.8) ** 2 + north**2, (east + 1.2) ** 2 + (north - 0.3) ** 2]) - 0.25
        )
        return states[0] - first, states[-1], xp.diff(states, axis=0) - dt * moves, room

    x0 = np.linspace(first, np.zeros(3), steps + 1), np.tile([1.0, 0.0], (steps, 1))
    kinds = EQUAL, EQUAL, EQUAL, POSITIVE
    return Case(x0, lambda x, xp: dt * xp.sum(x[1] ** 2), rows, kinds, (FREE, Range(-2.0, 2.0)))


def steering(steps):
    """A particle reaches a height and a speed in the least time, from Dolan and More's COPS."""

    def rows(x, xp):
        states, angle, time = x
        slopes = xp.stack([states[:, 2], states[:, 3], 100 * xp.cos(angle), 100 * xp.sin(angle)], 1)
        defects = trapezoid_defects(states, slopes, time / steps, xp)
        return states[0], states[-1, 1:] - np.array([5.0, 45.0, 0.0]), defects

    x0 = np.linspace(np.zeros(4), [0, 5, 45, 0], steps + 1), np.zeros(steps + 1), np.ones(1)
    bounds = FREE, Range(-np.pi / 2, np.pi / 2), POSITIVE
    return Case(x0, lambda x, xp: x[2][0], rows, (EQUAL,) * 3, bounds)


def chain(links):
    """Rigid links hang between two hooks, and lie on a sloping floor."""

    def rows(x, xp):
        (joints,) = x
        lengths = xp.sum(xp.diff(joints, axis=0) ** 2, 1) - (3 / links) ** 2
        ends = xp.stack([joints[0] - np.array([0.0, 1.0]), joints[-1] - np.array([2.0, 1.2])])
        return ends, lengths, joints[:, 1] - 0.2 - 0.1 * joints[:, 0]

    t = np.linspace(0, 1, links + 1)
    x0 = (np.c_[2 * t, 1 + 0.2 * t - 2 * t * (1 - t)],)
    return Case(x0, lambda x, xp: xp.sum(x[0][:, 1]) / links, rows, (EQUAL, EQUAL, POSITIVE))


def heating(side, cubic):
    """Bounded sources bring a plate near a wanted temperature, which also has a ceiling."""
    t = np.linspace(0, 1, side + 2)[1:-1]
    wanted, area = 3 * np.outer(np.sin(np.pi * t), np.sin(2 * np.pi * t)), (side + 1) ** -2.0

    def rows(x, xp):
        heat, source = x
        wide = xp.pad(heat, 1)
        around = wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2]
        return (4 * heat - around + area * ((heat**3 if cubic else 0) - source),)

    def cost(x, xp):
        return area * (xp.sum((x[0] - wanted) ** 2) + 1e-4 * xp.sum(x[1] ** 2))

    x0 = np.zeros((side, side)), np.zeros((side, side))
    return Case(x0, cost, rows, (EQUAL,), (Range(-INF, 1.8), Range(-90.0, 90.0)))


def _series(points, seed):
    t = np.linspace(0, 1, points)
    trend = np.interp(t, [0, 0.24, 0.52, 0.76, 1], [0, 6, 1, 4, -2]) + np.sin(9 * t)
    return trend + 0.5 * np.random.default_rng(seed).normal(size=points)


def _near(seen):
    return lambda x, xp: xp.sum((x[0] - seen) ** 2) / 2


def trend(points, order, weight):
    seen = _series(points, order)
    return Case(
        (seen,), _near(seen), lambda x, xp: (xp.diff(x[0], order + 1),), (Loss(-weight, weight),)
    )


def shaped(points, order):
    """Regression that rises, or is convex."""
    t = np.linspace(-0.2, 1, points)
    seen = t**2 + 0.1 * np.random.default_rng(order).normal(size=points)
    return Case((seen,), _near(seen), lambda x, xp: (xp.diff(x[0], order),), (POSITIVE,))


def quantiles(samples, features):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(samples, features))
    b = A @ rng.normal(size=features) + rng.standard_t(2, samples)
    return Case(
        (np.zeros(features),), _nothing, lambda x, xp: (b - times(A, x[0]),), (Loss(-0.1, 0.9),)
    )


def svm(samples, features):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(samples, features))
    signs = np.sign(A @ rng.normal(size=features) + 5 * rng.normal(size=samples))

    def rows(x, xp):
        return (1 - signs * (times(A, x[0]) + x[1]),)

    x0 = np.zeros(features), np.zeros(1)
    return Case(x0, lambda x, xp: xp.sum(x[0] ** 2) / 2, rows, (Loss(0.0, 1.0),))


def portfolio(assets, factors=10):
    """The best return for a bounded variance, which has a few common factors."""
    rng = np.random.default_rng(0)
    loads, own = 0.05 * rng.normal(0.5, 1, (factors, assets)), rng.uniform(0.01, 0.1, assets)
    returns = rng.normal(0.05, 0.03, assets)

    def rows(x, xp):
        weights, exposures = x
        variance = xp.sum(exposures**2) + xp.sum(own * weights**2)
        return (
            exposures - times(loads, weights),
            xp.stack([xp.sum(weights) - 1]),
            xp.stack([0.002 - variance]),
        )

    x0, bounds = (np.full(assets, 1 / assets), np.zeros(factors)), (Range(0.0, 0.05), FREE)
    return Case(x0, lambda x, xp: -xp.sum(returns * x[0]), rows, (EQUAL, EQUAL, POSITIVE), bounds)


def transport(places):
    rng = np.random.default_rng(1)
    cost = ((rng.random((places, 1, 2)) - rng.random((1, places, 2))) ** 2).sum(-1)
    supply, demand = rng.dirichlet(np.full(places, 3.0), 2)

    def rows(x, xp):
        return x[0].sum(1) - supply, x[0].sum(0) - demand

    x0 = (np.outer(supply, demand),)
    return Case(x0, lambda x, xp: xp.sum(cost * x[0]), rows, (EQUAL, EQUAL), (POSITIVE,))


def battery(hours):
    """Buy and sell at changing prices, with losses and a bounded store."""
    rng = np.random.default_rng(0)
    price = 50 + 20 * np.sin(np.arange(hours) * np.pi / 12) + 8 * rng.normal(size=hours)

    def rows(x, xp):
        store, bought, sold = x
        return xp.diff(store) - 0.9 * bought + sold, store[:1]

    x0, bounds = (
        (np.zeros(hours + 1), np.zeros(hours), np.zeros(hours)),
        (Range(0.0, 400.0), *[Range(0.0, 100.0)] * 2),
    )
    return Case(x0, lambda x, xp: xp.sum(price * (x[1] - x[2])), rows, (EQUAL, EQUAL), bounds)


def packing(goods, resources):
    rng = np.random.default_rng(0)
    A, value = rng.random((resources, goods)), rng.random(goods)

    def rows(x, xp):
        return (1 - times(A, x[0]),)

    return Case(
        (np.zeros(goods),), lambda x, xp: -xp.sum(value * x[0]), rows, (POSITIVE,), (POSITIVE,)
    )


def pose_graph(poses):
    """A robot drives laps of a ring road, and sees where it was a lap before."""
    rng, lap = np.random.default_rng(0), 100
    angle = 2 * np.pi * np.arange(poses) / lap
    radius = 16 + 0.02 * np.arange(poses)
    truth = np.c_[radius * np.cos(angle), radius * np.sin(angle), angle + np.pi / 2]
    again = np.arange(lap, poses, 10)
    old, new = np.r_[np.arange(poses - 1), again - lap], np.r_[np.arange(1, poses), again]

    def seen_from(a, b, xp):
        east, north, cos, sin = (
            b[:, 0] - a[:, 0],
            b[:, 1] - a[:, 1],
            xp.cos(a[:, 2]),
            xp.sin(a[:, 2]),
        )
        return xp.stack([cos * east + sin * north, cos * north - sin * east, b[:, 2] - a[:, 2]], 1)

    noise = np.array([0.05, 0.05, 0.01])
    readings = seen_from(truth[old], truth[new], np) + noise * rng.normal(size=(len(old), 3))
    heading = truth[0, 2] + np.r_[0, np.cumsum(readings[: poses - 1, 2])]
    moves = (readings[: poses - 1, :2] @ [1, 1j]) * np.exp(1j * heading[:-1])
    places = truth[0, 0] + np.r_[0, np.cumsum(moves)]

    def rows(x, xp):
        return (seen_from(x[0][old], x[0][new], xp) - readings) / noise, x[0][0] - truth[0]

    return Case((np.c_[places.real, places.imag, heading],), _nothing, rows, ())


def bundle(cameras, points):
    """Pinhole cameras along a street, each point in five of them. Two cameras have a prior."""
    rng = np.random.default_rng(0)
    poses = np.c_[
        np.arange(cameras),
        0.1 * rng.normal(size=(cameras, 2)),
        0.05 * rng.normal(size=(cameras, 3)),
    ]
    first = rng.integers(0, cameras - 4, points)
    places = np.c_[
        first + 2 + rng.normal(size=points), rng.normal(size=points), rng.uniform(4, 9, points)
    ]
    point, camera = np.repeat(np.arange(points), 5), (first[:, None] + np.arange(5)).ravel()

    def pixels(poses, places, xp):
        own = poses[camera]
        axes = list((places[point] - own[:, :3]).T)
        for k in range(3):  # turn about each axis
            a, b, cos, sin = axes[k - 2], axes[k - 1], xp.cos(own[:, 3 + k]), xp.sin(own[:, 3 + k])
            axes[k - 2], axes[k - 1] = cos * a - sin * b, sin * a + cos * b
        return 500 * xp.stack([axes[0] / axes[2], axes[1] / axes[2]], 1)

    seen = pixels(poses, places, np) + rng.normal(size=(5 * points, 2))

    def rows(x, xp):
        return pixels(*x, xp) - seen, 1000 * (x[0][:2] - poses[:2])

    x0 = poses + 0.02 * rng.normal(size=poses.shape), places + 0.2 * rng.normal(size=places.shape)
    return Case(x0, _nothing, rows, ())


CASES = {
    "cart, 500 steps": lambda: cart(500),
    "cart, 5000 steps": lambda: cart(5000),
    "masses on springs, 100 steps": lambda: masses(100),
    "pendulum swing-up, 400 steps": lambda: pendulum(400),
    "Van der Pol, 1000 steps": lambda: van_der_pol(1000),
    "unicycle past discs, 200 steps": lambda: unicycle(200),
    "least-time steering, 400 steps": lambda: steering(400),
    "hanging chain, 200 links": lambda: chain(200),
    "heating, 30 by 30, cubic": lambda: heating(30, True),
    "heating, 60 by 60": lambda: heating(60, False),
    "trend of order 1, 5000 points": lambda: trend(5000, 1, 3000.0),
    "trend of order 2, 2000 points": lambda: trend(2000, 2, 3e4),
    "trend of order 3, 1000 points": lambda: trend(1000, 3, 1e5),
    "rising regression, 20,000 points": lambda: shaped(20_000, 1),
    "convex regression, 300 points": lambda: shaped(300, 2),
    "quantile regression, 600 by 200": lambda: quantiles(600, 200),
    "SVM, 400 by 200": lambda: svm(400, 200),
    "portfolio, 1000 assets": lambda: portfolio(1000),
    "LP: transport, 50 by 50": lambda: transport(50),
    "LP: battery, 2000 hours": lambda: battery(2000),
    "LP: packing, 300 by 150": lambda: packing(300, 150),
    "pose graph, 1000 poses": lambda: pose_graph(1000),
    "bundle adjustment, 20 cameras": lambda: bundle(20, 600),
}
