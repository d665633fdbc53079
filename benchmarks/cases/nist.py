"""The NIST regressions in the shared data folder."""

import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from benchmarks.cases import SHARED

FOLDER = SHARED / "nist"


def chwirut(b, x, xp=jnp):
    return xp.exp(-b[0] * x) / (b[1] + b[2] * x)


def gauss(b, x, xp=jnp):
    peaks = sum(b[k] * xp.exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + peaks


def enso(b, x, xp=jnp):
    angles = [(2 * np.pi * x / period, k) for period, k in ((12, 1), (b[3], 4), (b[6], 7))]
    return b[0] + sum(b[k] * xp.cos(angle) + b[k + 1] * xp.sin(angle) for angle, k in angles)


def rational(b, x, xp=jnp):
    order = len(b) // 2
    top = sum(b[k] * x**k for k in range(order + 1))
    return top / (1 + sum(b[order + k] * x**k for k in range(1, order + 1)))


MODELS = {
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x, xp=jnp: b[0] * x ** b[1],
    "ENSO": enso,
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Kirby2": rational,
    "Lanczos3": lambda b, x, xp=jnp: sum(b[k] * xp.exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x, xp=jnp: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH17": lambda b, x, xp=jnp: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1a": lambda b, x, xp=jnp: b[0] * (1 - xp.exp(-b[1] * x)),
    "Misra1b": lambda b, x, xp=jnp: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Rat42": lambda b, x, xp=jnp: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Thurber": rational,
}


class Dataset(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def matched_by(self, parameters):
        return bool(np.allclose(parameters, self.certified, rtol=1e-4, atol=0))


def read(name):
    lines = (FOLDER / f"{name}.dat").read_text().splitlines()
    rows = [line.split("=")[1].split() for line in lines[:60] if re.match(r"\s*b\d+ =.*E", line)]
    table, data = np.array(rows, float), np.loadtxt(lines[60:])
    return Dataset(data[:, 1], data[:, 0], table[:, :2].T, table[:, 2], table[:, 3])
