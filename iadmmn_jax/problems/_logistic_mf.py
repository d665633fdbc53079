"""Logistic matrix factorization."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from iadmmn_jax._model._problem import Hints, Problem
from iadmmn_jax._model.low_rank._tiles import Terms
from iadmmn_jax._util import _arrays, _checks
from iadmmn_jax._util._trees import Blocks, drawn

MISSING = -1
_BINARY = "0 or 1 wherever it is observed (logistic_mf takes counts with confidence='log')"


class Data(NamedTuple):
    labels: Any  # int8: 0, 1 or MISSING, a quarter of the memory traffic of floats
    c: Any
    lambda_d: Any
    lambda_t: Any


def _weighted(values: Array, labels: Array, c: Array) -> Array:
    # Selecting among values, and not multiplying by a weight, leaves XLA no m by n array of
    # weights to lift out of the loop and keep.
    return jnp.where(labels == 1, c * values, jnp.where(labels == 0, values, 0))


def _signed(values: Array, labels: Array) -> Array:
    return jnp.where(labels == 1, -values, values)


def _softplus(w: Array) -> Array:
    small = jnp.exp(-jnp.abs(w))
    # In float32, log is twice as fast as log1p, and its absolute error is far below the sum's.
    return jnp.maximum(w, 0) + (jnp.log(1 + small) if w.dtype == jnp.float32 else jnp.log1p(small))


@jax.custom_jvp
def _slopes(w: Array, labels: Array, c: Array) -> Array:
    return _signed(_weighted(jax.nn.sigmoid(_signed(w, labels)), labels, c), labels)


def _curvatures(w: Array, labels: Array, c: Array) -> Array:
    # Autodiff would apply the signs twice, and XLA would keep an m by n array of them.
    wrong = jax.nn.sigmoid(_signed(w, labels))
    return _weighted(wrong, labels, c) * (1 - wrong)


@jax.custom_jvp
def _losses(w: Array, labels: Array, c: Array) -> Array:
    return _weighted(_softplus(_signed(w, labels)), labels, c)


def _define_jvp(function: Any, derivative: Any) -> None:
    """For a function of (w, labels, c) that is proportional to c where the label is 1."""

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (_, labels, c), (dw, _, dc), values = primals, tangents, function(*primals)
        parts = []
        if not isinstance(dw, SymbolicZero):
            parts.append(dw * derivative(*primals))
        if not isinstance(dc, SymbolicZero):
            parts.append(dc * jnp.where(labels == 1, values / c, 0))
        return values, sum(parts[1:], parts[0])

    function.defjvp(rule, symbolic_zeros=True)


_define_jvp(_losses, _slopes)
_define_jvp(_slopes, _curvatures)


def logistic_loss(logits: Array, data: Any) -> Array:
    """c log(1 + exp(-w)) for each 1, and log(1 + exp(w)) for each 0."""
    return jnp.sum(_losses(logits, data.labels, data.c))


class WeightedOnes(NamedTuple):
    """That loss in tiles. A listed value is a 1's weight, 0 if missing, or negative for a 0."""

    c: Any

    @property
    def exponential(self) -> bool:
        return True

    def differs(self, values: Array) -> Array:
        return values >= 0

    def of_zeros(self, h: Array) -> Terms:
        """The loss is softplus, from the sigmoid that is already there."""
        slopes = 1 / (1 + jnp.exp(-h))
        return Terms(jnp.maximum(h, 0) - jnp.log(jnp.maximum(slopes, 1 - slopes)), slopes, None)

    def of_listed(self, h: Array, values: Array) -> Terms:
        ones = jnp.ones(h.shape, np.int8)
        return Terms(*(part(h, ones, self.c * values) for part in (_losses, _slopes, _curvatures)))


def check_factors(x: Blocks, shape: tuple[int, ...]) -> None:
    if len(x) != 2:
        raise ValueError(f"x0 must be the two blocks (U, V), got {len(x)}")
    U, V = x
    if U.ndim != 2 or V.ndim != 2 or (U.shape[0], V.shape[1]) != shape or U.shape[1] != len(V):
        raise ValueError(
            f"Y is {shape[0]} by {shape[1]}, so U must be {shape[0]} by r and V must be r by "
            f"{shape[1]}; got U {U.shape} and V {V.shape}"
        )


def _product(x: Blocks, data: Data) -> Array:
    check_factors(x, data.labels.shape)
    return x[0] @ x[1]


def ridge(x: Blocks, data: Any) -> Array:
    return data.lambda_d / 2 * jnp.sum(x[0] ** 2) + data.lambda_t / 2 * jnp.sum(x[1] ** 2)


def settings(c: Any, reg: Any) -> tuple[Any, Any, Any]:
    """c, lambda_d and lambda_t, checked."""
    if not isinstance(reg, tuple | list) and np.ndim(reg) == 0:
        reg = (reg, reg)
    if len(reg) != 2:
        raise ValueError(f"reg must be one number or (lambda_d, lambda_t), got {len(reg)} values")
    for name, value in (("c", c), ("reg", reg[0]), ("reg", reg[1])):
        _checks.scalar(name, value)
        (_checks.positive if name == "c" else _checks.nonnegative)(name, value)
    return _checks.as_number(c), _checks.as_number(reg[0]), _checks.as_number(reg[1])


def encode(Y: Any, mask: Any, setting: Any) -> tuple[Any, Any]:
    """The labels as int8, and `setting`; which turns NaN if a traced Y is not all 0 or 1."""
    if Y.dtype.kind not in "biuf":
        raise TypeError(f"Y must hold the numbers 0 and 1, got dtype {Y.dtype}")
    if mask is not None and np.shape(mask) != Y.shape:
        raise ValueError(f"mask has shape {np.shape(mask)}, but Y has shape {Y.shape}")
    xp: Any = jnp if isinstance(Y, jax.Array) or isinstance(mask, jax.Array) else np
    good, labels = (Y == 0) | (Y == 1), (Y == 1).astype(np.int8)
    if mask is not None:
        observed = xp.asarray(mask) != 0
        good, labels = good | ~observed, xp.where(observed, labels, np.int8(MISSING))
    valid = xp.all(good)
    if _checks.is_traced(valid):
        setting = jnp.where(valid, setting, jnp.nan)
    elif not valid:
        _checks.require("Y", np.asarray(Y), np.asarray(good), _BINARY)
    return labels, setting


def loss_constant(labels: Any, c: Any) -> Any:
    """L_G = max(1 + (c - 1) Y) / 4 over the observed entries."""
    ones, zeros = (labels == 1).any(), (labels == 0).any()
    if _checks.is_traced((ones, c)):
        return jnp.where(ones, jnp.maximum(c, zeros), 1) / 4
    return (max(c, float(zeros)) if ones else 1.0) / 4


def confidence_of(counts: Any, confidence: str) -> Any:
    """The weight of a 1 with this count behind it. A count of 1 weighs 1."""
    xp: Any = jnp if isinstance(counts, jax.Array) else np
    return counts if confidence == "linear" else xp.log2(1 + counts)


def _from_counts(Y: Any, mask: Any, confidence: str) -> tuple[Any, Any]:
    """The counts as 0 and 1, or NaN where a traced one is invalid; and each entry's weight."""
    _checks.choice("confidence", confidence, ("linear", "log"))
    xp: Any = jnp if isinstance(Y, jax.Array) or isinstance(mask, jax.Array) else np
    Y = 1.0 * Y if np.shape(mask) != Y.shape else xp.where(xp.asarray(mask) != 0, Y, 0.0)
    _checks.nonnegative("the counts in Y", Y)
    ones = xp.where(xp.isfinite(Y) & (Y >= 0), Y > 0, np.nan)
    return ones, confidence_of(xp.where(Y > 0, Y, 1), confidence)


def _with_mask(Y: Any, mask: Any) -> tuple[Any, Any]:
    """Both as arrays. An entry that Y itself masks is not observed."""
    mask = None if mask is None else _arrays.take("mask", mask)
    if np.ma.is_masked(Y) and (mask is None or mask.shape == Y.shape):
        Y, mask = Y.data, ~Y.mask & (True if mask is None else mask != 0)
    return _arrays.unwrapped("Y", Y), mask


def logistic_mf(
    Y: Any, c: Any = 1.0, reg: Any = 0.25, mask: Any = None, confidence: str | None = None
) -> Problem:
    """Logistic matrix factorization, with x = (U, V) and h = U V = W:

        sum (1 + (c - 1) Y) log(1 + exp(W)) - c Y W  +  lambda_d |U|^2 / 2  +  lambda_t |V|^2 / 2

    Args:
        Y: An m by n matrix of 0 and 1, which may be masked. Inside `jit` another value cannot
            raise, so it gives the status `NOT_FINITE_START`.
        c: The weight of a 1 against a 0.
        reg: One number, or (lambda_d, lambda_t).
        mask: True where an entry is observed. The other entries of Y may hold anything.
        confidence: "linear" or "log": Y holds counts. One above 0 is a 1, whose weight is c times
            the count, or c log2(1 + count).

    >>> import iadmmn_jax as ia, jax, numpy as np
    >>> Y = np.kron(np.eye(2), np.ones((3, 4)))
    >>> start = ia.problems.logistic_mf_start(jax.random.key(0), Y.shape, rank=2)
    >>> U, V = ia.solve(ia.problems.logistic_mf(Y), start).x
    >>> bool(np.all((U @ V > 0) == Y))
    True
    """
    Y, mask = _with_mask(Y, mask)
    _checks.matrix("Y", Y)
    c, lambda_d, lambda_t = settings(c, reg)
    if confidence is not None:
        Y, weights = _from_counts(Y, mask, confidence)
        c = c * weights
    labels, lambda_d = encode(Y, mask, lambda_d)
    hints = Hints(
        L_G=loss_constant(labels, c if confidence is None else c.max()),
        surrogate="F",
        F_convex=True,
        G_elementwise=True,
        even_curvature=True if confidence is None and mask is None else None,
    )
    data = Data(jnp.asarray(labels), c, lambda_d, lambda_t)
    return Problem(h=_product, G=logistic_loss, F=ridge, args=data, hints=hints)


def logistic_mf_start(key: Array, shape: tuple[int, int], rank: int, dtype: Any = float) -> Blocks:
    """Random factors (U, V) for a Y of this shape, with orthogonal columns and rows on average."""
    _checks.count("rank", rank)
    m, n = shape
    return _random_factors(key, int(m), int(n), rank, jax.dtypes.canonicalize_dtype(dtype))


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _random_factors(key: Array, m: int, n: int, rank: int, dtype: Any) -> Blocks:
    noise = drawn(jax.random.uniform, key, (m + n, rank), dtype, -1, 1)
    scale = (3 / rank) ** 0.25
    return scale * noise[:m], scale * noise[m:].T
