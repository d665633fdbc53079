"""A PDE-constrained inverse problem: conductivity from potentials."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iadmmn_jax._model._problem import Hints, Problem
from iadmmn_jax._util import _arrays, _checks
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._linalg import inverse
from iadmmn_jax._util._trees import Blocks

from ._losses import half_squares


class Data(NamedTuple):
    sources: Any
    sensors: Any
    readings: Any
    noise: Any
    smoothing: Any


def _faces(conductivity: Array) -> Array:
    """Conductances between rows of cells: harmonic means, and half a cell to each wall."""
    between = 2 / (1 / conductivity[1:] + 1 / conductivity[:-1])
    return jnp.concatenate([2 * conductivity[:1], between, 2 * conductivity[-1:]])


@jax.jit
@full_precision()
def potentials(log_conductivity: Array, sources: Array) -> Array:
    """Solve -div(sigma grad u) = source, with u = 0 on the boundary, for each of the `sources`.

    Finite volumes on square cells; `sources` has shape (count, rows, columns) and holds the
    current put into each cell.
    """
    sigma = jnp.exp(log_conductivity)
    down, across = _faces(sigma), _faces(sigma.T).T
    centre = down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]

    def operator(u: Array) -> Array:
        padded = jnp.pad(u, ((1, 1), (1, 1), (0, 0)))
        vertical = down[..., None] * jnp.diff(padded[:, 1:-1], axis=0)
        horizontal = across[..., None] * jnp.diff(padded[1:-1], axis=1)
        return -jnp.diff(vertical, axis=0) - jnp.diff(horizontal, axis=1)

    # The matrix is block tridiagonal. It is factored once, for the state and every derivative.
    def eliminate(above: Array, row: Any) -> tuple[Array, Array]:
        diagonal, sideways, link = row
        block = jnp.diag(diagonal) - jnp.diag(sideways, 1) - jnp.diag(sideways, -1)
        pivot = inverse(block - link[:, None] * above * link)
        return pivot, pivot

    rows = lax.stop_gradient((centre, across[:, 1:-1], down[:-1]))
    pivots = lax.scan(eliminate, jnp.zeros((sigma.shape[1],) * 2, sigma.dtype), rows)[1]
    links = lax.stop_gradient(down)[..., None]

    def solve(_: Any, right: Array) -> Array:
        def forward(above: Array, row: Any) -> tuple[Array, Array]:
            value = row[0] @ (row[2] + row[1] * above)
            return value, value

        def backward(below: Array, row: Any) -> tuple[Array, Array]:
            value = row[2] + row[0] @ (row[1] * below)
            return value, value

        zero = jnp.zeros_like(right[0])
        partial = lax.scan(forward, zero, (pivots, links[:-1], right))[1]
        return lax.scan(backward, zero, (pivots, links[1:], partial), reverse=True)[1]

    right = jnp.moveaxis(sources, 0, -1).astype(sigma.dtype)
    return jnp.moveaxis(lax.custom_linear_solve(operator, right, solve, symmetric=True), -1, 0)


def _misfit(x: Blocks, data: Data) -> Array:
    if x[0].shape != data.sources.shape[1:]:
        raise ValueError(f"the field has shape {x[0].shape}, but sources {data.sources.shape}")
    predicted = potentials(x[0], data.sources)[:, data.sensors[:, 0], data.sensors[:, 1]]
    return (predicted - data.readings) / data.noise


def _roughness(x: Blocks, data: Data) -> Array:
    return data.smoothing / 2 * sum(jnp.sum(jnp.diff(x[0], axis=a) ** 2) for a in (0, 1))


def _taken(sources: Any, sensors: Any, readings: Any) -> tuple[Any, Any, Any]:
    return (
        _arrays.take_floats("sources", sources),
        _arrays.take("sensors", sensors),
        _arrays.take_floats("readings", readings),
    )


def conductivity(
    sources: Any, sensors: Any, readings: Any, noise: Any, smoothing: Any = 10.0
) -> Problem:
    """Recover x = (log sigma,) on a grid, with the PDE solve of `potentials` inside h:

        |(u[sensors] - readings) / noise|^2 / 2  +  smoothing |grad log sigma|^2 / 2

    Args:
        sources: The current put into each cell, of shape (count, rows, columns).
        sensors: The (row, column) of each cell whose potential is read, of shape (points, 2).
        readings: The measured potentials, of shape (count, points).
        noise: Their standard deviation: one number, or one a reading.
        smoothing: The weight of the squared differences between neighbouring cells.
    """
    sources, sensors, readings = _taken(sources, sensors, readings)
    if sources.ndim != 3:
        raise ValueError(f"sources must have shape (count, rows, columns), got {sources.shape}")
    if sensors.ndim != 2 or sensors.shape[1] != 2 or sensors.dtype.kind not in "iu":
        raise ValueError(f"sensors must be whole numbers of shape (points, 2), got {sensors.shape}")
    if readings.shape != (len(sources), len(sensors)):
        wanted = len(sources), len(sensors)
        raise ValueError(f"readings must have shape {wanted}, got {readings.shape}")
    if not _checks.is_traced(sensors):
        cells = np.asarray(sensors)
        _checks.require("sensors", cells, (cells >= 0) & (cells < sources.shape[1:]), "on the grid")
    _checks.finite("sources", sources)
    _checks.finite("readings", readings)
    _checks.positive("noise", noise)
    _checks.nonnegative("smoothing", smoothing)
    data = Data(sources, sensors, readings, noise * 1.0, _checks.as_number(smoothing))
    return Problem(h=_misfit, G=half_squares, F=_roughness, args=data, hints=Hints(L_G=1.0))


def conductivity_start(sources: Any, sensors: Any, readings: Any) -> Blocks:
    """The uniform field that fits the readings best."""
    sources, sensors, readings = _taken(sources, sensors, readings)
    field = jnp.zeros(np.shape(sources)[1:], jnp.result_type(readings, float))
    rows, columns = jnp.asarray(sensors).T
    unit = potentials(field, jnp.asarray(sources))[:, rows, columns]
    sigma = jnp.sum(unit**2) / jnp.sum(unit * readings)
    return (field + jnp.log(jnp.where(jnp.isfinite(sigma) & (sigma > 0), sigma, 1)),)
