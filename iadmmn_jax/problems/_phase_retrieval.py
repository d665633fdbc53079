"""Robust phase retrieval."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._model._problem import Hints, Problem
from iadmmn_jax._util import _arrays, _checks
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Blocks

from ._losses import huber

_MEDIAN_OF_SQUARED_NORMAL = 0.4549


class Data(NamedTuple):
    A: Any
    intensities: Any
    delta: Any


def _misfit(x: Blocks, data: Data) -> Array:
    return (data.A @ x[0]) ** 2 - data.intensities


def _checked(A: Any, intensities: Any) -> tuple[Any, Any]:
    A, intensities = _arrays.take_floats("A", A), _arrays.take_floats("intensities", intensities)
    _checks.matrix("A", A)
    if np.shape(intensities) != np.shape(A)[:1]:
        raise ValueError(f"intensities has shape {np.shape(intensities)}, but A has {len(A)} rows")
    _checks.finite("A", A)
    _checks.finite("intensities", intensities)
    return A, intensities


def phase_retrieval(A: Any, intensities: Any, delta: Any = None) -> Problem:
    """Recover a real signal x = (s,), up to sign:  sum huber((A s)^2 - intensities).

    A gross outlier pulls on the signal with force `delta` at the most, so the error is
    proportional to it. The default is a twentieth of the median intensity.
    """
    A, intensities = _checked(A, intensities)
    delta = 0.05 * jnp.median(jnp.abs(jnp.asarray(intensities))) if delta is None else delta
    _checks.positive("delta", delta)
    data = Data(A, intensities, _checks.as_number(delta))
    return Problem(h=_misfit, G=huber, args=data, hints=Hints(L_G=1.0))


def phase_retrieval_start(A: Any, intensities: Any) -> Blocks:
    """The spectral start, with medians and bounded weights so that outliers cannot steer it."""
    A, intensities = _checked(A, intensities)
    return (_spectral(jnp.asarray(A, jnp.result_type(A, float)), jnp.asarray(intensities)),)


@jax.jit
@full_precision()
def _spectral(A: Array, intensities: Array) -> Array:
    intensities = jnp.abs(intensities).astype(A.dtype)
    typical = jnp.median(intensities) / _MEDIAN_OF_SQUARED_NORMAL
    weights = (intensities - typical) / (intensities + typical)
    # Whitening by A'A keeps the start right for correlated or unequally scaled columns.
    basis, triangle = jnp.linalg.qr(A)
    top = jnp.linalg.eigh((basis.T * weights) @ basis)[1][:, -1]
    direction = jnp.linalg.lstsq(triangle, top)[0]
    return direction * jnp.sqrt(jnp.median(intensities) / jnp.median((A @ direction) ** 2))
