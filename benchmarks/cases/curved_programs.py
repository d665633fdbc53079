"""Nonconvex programs, written as those of `programs` are.

The rocket, the arm, the catalyst, the cam and the electrons follow Dolan and More's COPS.
"""

import numpy as np
from scipy import spatial

from .programs import EQUAL, FREE, INF, POSITIVE, Case, Range, trapezoid_defects


def cart_pole(steps):
    """A swing-up, whose least effort lies along a flat, curved valley."""
    dt, goal, track = 2 / steps, np.array([1, np.pi, 0, 0]), np.array([2, INF, INF, INF])
    cart, pole, length, gravity = 1, 0.3, 0.5, 9.81

    def rows(x, xp):
        (states, u), (_, angle, speed, spin) = x, x[0].T
        sin, cos = xp.sin(angle), xp.cos(angle)
        push, mass = u + length * pole * sin * spin**2, cart + pole * sin**2
        of_cart = (push + pole * gravity * cos * sin) / mass
        of_pole = -(push * cos + (cart + pole) * gravity * sin) / (length * mass)
        slopes = xp.stack([speed, spin, of_cart, of_pole], 1)
        return states[0], states[-1] - goal, trapezoid_defects(states, slopes, dt, xp)

    x0 = np.linspace(0 * goal, goal, steps + 1), np.zeros(steps + 1)
    bounds = Range(-track, track), Range(-20.0, 20.0)
    return Case(x0, lambda x, xp: dt * xp.sum(x[1] ** 2), rows, (EQUAL,) * 3, bounds)


def orbit(steps):
    """Bryson and Ho's transfer to the widest orbit. At the start nothing has any curvature."""
    push = 0.1405 / (1 - 0.0749 * np.linspace(0, 3.32, steps + 1))

    def rows(x, xp):
        (states, aim), (radius, out, along) = x, x[0].T
        outwards = along**2 / radius - radius**-2 + push * aim[:, 0]
        slopes = xp.stack([out, outwards, push * aim[:, 1] - out * along / radius], 1)
        ends = states[0] - np.array([1.0, 0.0, 1.0]), out[-1:], along[-1:] ** 2 * radius[-1:] - 1
        return *ends, trapezoid_defects(states, slopes, 3.32 / steps, xp), xp.sum(aim**2, 1) - 1

    x0 = np.tile([1.0, 0.0, 1.0], (steps + 1, 1)), np.tile([0.0, 1.0], (steps + 1, 1))
    return Case(x0, lambda x, xp: -x[0][-1, 0], rows, (EQUAL,) * 5)


def rocket(steps):
    """Goddard's problem: the greatest height, with a singular arc and a free end time."""

    def rows(x, xp):
        (states, thrust, time), (height, speed, mass) = x, x[0].T
        drag = 310 * speed**2 * xp.exp(-500 * (height - 1))
        slopes = xp.stack([speed, (thrust - drag) / mass - height**-2, -2 * thrust], 1)
        defects = trapezoid_defects(states, slopes, time / steps, xp)
        return states[0] - np.array([1.0, 0.0, 1.0]), mass[-1:] - 0.6, defects

    t = np.linspace(0, 1, steps + 1)
    x0 = np.c_[1 + 0 * t, t * (1 - t), 1 - 0.4 * t], np.full(steps + 1, 1.75), np.ones(1)
    bounds = Range(np.array([1, 0, 0.6]), np.array([INF, INF, 1])), Range(0.0, 3.5), POSITIVE
    return Case(x0, lambda x, xp: -x[0][-1, 0], rows, (EQUAL,) * 3, bounds)


def robot_arm(steps):
    """A sliding arm turns in the least time."""
    first = np.array([4.5, 0, np.pi / 4, 0, 0, 0])
    last, t = first + 2 * np.pi / 3 * np.eye(6)[1], np.linspace(0, 1, steps + 1)

    def rows(x, xp):
        states, u, time = x
        inertia = ((5 - states[:, 0]) ** 3 + states[:, 0] ** 3) / 3
        pushes = u[:, 0] / 5, u[:, 1] / (inertia * xp.sin(states[:, 2]) ** 2), u[:, 2] / inertia
        slopes = xp.concatenate([states[:, 3:], xp.stack(pushes, 1)], 1)
        return (
            states[0] - first,
            states[-1] - last,
            trapezoid_defects(states, slopes, time / steps, xp),
        )

    states = first + np.outer(t**2, last - first) + np.outer(t, 4 * np.pi / 3 * np.eye(6)[4])
    reach = Range(np.r_[0, -np.pi, 0, [-INF] * 3], np.r_[5, np.pi, np.pi, [INF] * 3])
    x0, bounds = (states, np.zeros((steps + 1, 3)), np.ones(1)), (reach, Range(-1.0, 1.0), POSITIVE)
    return Case(x0, lambda x, xp: x[2][0], rows, (EQUAL,) * 3, bounds)


def catalyst(steps):
    """The best mix along a reactor. On its singular arc the curvature is slightly negative."""

    def rows(x, xp):
        (states, u), (a, b) = x, x[0].T
        slopes = xp.stack([u * (10 * b - a), u * (a - 10 * b) - (1 - u) * b], 1)
        return states[0] - np.array([1.0, 0.0]), trapezoid_defects(states, slopes, 1 / steps, xp)

    x0 = np.tile([1.0, 0.0], (steps + 1, 1)), np.zeros(steps + 1)
    return Case(x0, lambda x, xp: xp.sum(x[0][-1]) - 1, rows, (EQUAL,) * 2, (FREE, Range(0.0, 1.0)))


def cam(points):
    """The largest convex cam. No point satisfies the rows' linearisation at the start."""
    angle = 2 * np.pi / (5 * (points + 1))

    def rows(x, xp):
        r = xp.concatenate([np.ones(2), x[0], np.full(1, 2.0), x[0][-1:]])
        convexity = r[1:-1] * (r[:-2] + r[2:]) - 2 * r[:-2] * r[2:] * np.cos(angle)
        return convexity, xp.diff(r[1:-1])

    x0, kinds = (np.full(points, 1.5),), (POSITIVE, Range(-1.5 * angle, 1.5 * angle))
    return Case(x0, lambda x, xp: -np.pi * xp.sum(x[0]) / points, rows, kinds, (Range(1.0, 2.0),))


def electrons(count):
    """Charges on a sphere. Some start so close that the first curvature is far too large."""
    i, j = np.triu_indices(count, 1)
    places = np.random.default_rng(0).normal(size=(count, 3))

    def energy(x, xp):
        return xp.sum(xp.sum((x[0][i] - x[0][j]) ** 2, 1) ** -0.5)

    x0 = (places / np.linalg.norm(places, axis=1, keepdims=True),)
    return Case(x0, energy, lambda x, xp: (xp.sum(x[0] ** 2, 1) - 1,), (EQUAL,))


def _at_buses(buses, values, count, xp):
    if xp is not np:
        return xp.zeros(count).at[buses].add(values)
    totals = np.zeros(count, values.dtype)
    np.add.at(totals, buses, values)
    return totals


def power_flow(buses):
    """The cheapest generation in a planar alternating-current network, with limits on its lines."""
    rng = np.random.default_rng(0)
    faces = spatial.Delaunay(rng.random((buses, 2))).simplices
    lines = np.unique(np.sort(np.r_[faces[:, :2], faces[:, 1:], faces[:, ::2]], 1), axis=0)
    lines = lines[rng.random(len(lines)) < 0.8]
    (near, far), admittance = np.r_[lines, lines[:, ::-1]].T, rng.uniform(5, 15, len(lines))
    admittance, plants = np.tile(admittance, 2), rng.choice(buses, buses // 4, replace=False)
    load, price = rng.uniform(0.1, 0.5, buses), rng.uniform(10, 40, len(plants))

    def rows(x, xp):
        voltage, phase, made, made_reactive = x
        lead, both = phase[near] - phase[far], voltage[near] * voltage[far]
        drop, swing = voltage[near] ** 2 - both * xp.cos(lead), both * xp.sin(lead)
        real, reactive = admittance * (drop / 5 + swing), admittance * (drop - swing / 5)
        balances = (
            _at_buses(near, flow, buses, xp) + share * load - _at_buses(plants, supply, buses, xp)
            for flow, share, supply in ((real, 1, made), (reactive, 0.25, made_reactive))
        )
        return *balances, phase[:1], 0.64 - (real**2 + reactive**2)[: len(lines)]

    x0 = np.ones(buses), np.zeros(buses), np.ones(len(plants)), np.zeros(len(plants))
    kinds = EQUAL, EQUAL, EQUAL, POSITIVE
    bounds = Range(0.94, 1.06), FREE, Range(0.0, 3.0), Range(-2.0, 2.0)
    return Case(x0, lambda x, xp: xp.sum(price * x[2] + 2 * x[2] ** 2), rows, kinds, bounds)


CASES = {
    "cart-pole, 200 steps": lambda: cart_pole(200),
    "orbit, 300 steps": lambda: orbit(300),
    "rocket, 4000 steps": lambda: rocket(4000),
    "robot arm, 2000 steps": lambda: robot_arm(2000),
    "catalyst, 400 steps": lambda: catalyst(400),
    "cam, 800 points": lambda: cam(800),
    "electrons, 70": lambda: electrons(70),
    "power flow, 200 buses": lambda: power_flow(200),
}
