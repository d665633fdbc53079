"""Nonlinear regression, and a small network to use as its model."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from iadmmn_jax._model._problem import Hints, Problem
from iadmmn_jax._tracing._closure import as_tree
from iadmmn_jax._util import _arrays, _checks
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Blocks, structure_of, tmap
from iadmmn_jax.prox import Term

from ._losses import half_squares, huber


class Data(NamedTuple):
    inputs: Any
    targets: Any
    root_weights: Any
    delta: Any


def _residuals(model: Callable[..., Array], x: Blocks, data: Data) -> Array:
    predictions = model(x, data.inputs)
    if jnp.shape(predictions) != data.targets.shape:
        raise ValueError(
            f"model returns shape {jnp.shape(predictions)}, but targets has {data.targets.shape}"
        )
    residuals = predictions - data.targets
    return residuals if data.root_weights is None else data.root_weights * residuals


def regression(
    model: Callable[[Blocks, Any], Array],
    inputs: Any,
    targets: Any,
    *,
    loss: str = "squared",
    delta: Any = 1.0,
    weights: Any = None,
    penalty: Sequence[Term | None] | None = None,
) -> Problem:
    """Fit `model(x, inputs)` to `targets`:  sum loss(sqrt(weights) (model - targets)) + penalty.

    Args:
        model: Any JAX function of the tuple of parameter blocks and the inputs.
        inputs: Any pytree of arrays.
        targets: An array shaped like the model's result.
        loss: "squared" is r^2 / 2. "huber" is the same up to |r| = `delta`, and then linear.
        delta: Where the Huber loss turns linear.
        weights: One weight a target, such as an inverse variance.
        penalty: One `prox.Term` or None for each block.
    """
    _checks.choice("loss", loss, ("squared", "huber"))
    inputs, targets = _arrays.take_all("inputs", inputs), _arrays.take_floats("targets", targets)
    _checks.finite("inputs", inputs)
    _checks.finite("targets", targets)
    _checks.positive("delta", delta)
    if weights is not None:
        _checks.nonnegative("weights", weights)
        weights = _arrays.take_floats("weights", weights) ** 0.5
    data = Data(inputs, targets, weights, _checks.as_number(delta))
    return Problem(
        h=Partial(_residuals, as_tree(model)),
        G=huber if loss == "huber" else half_squares,
        f=penalty,
        args=data,
        hints=Hints(L_G=1.0),
    )


def regression_start(key: Array, guess: Blocks, spread: float = 0.5) -> Blocks:
    """A start near `guess`, for `multistart`: each entry is scaled by a log-normal factor."""
    guess = _arrays.take_all("guess", guess)
    structure = structure_of(guess)
    keys = structure.unflatten(jax.random.split(key, structure.num_leaves))
    return tmap(
        lambda v, k: (
            v * jnp.exp(spread * jax.random.normal(k, jnp.shape(v), jnp.result_type(v, 1.0)))
        ),
        guess,
        keys,
    )


@full_precision()
def network(layers: Blocks, inputs: Array) -> Array:
    """A tanh network with a linear last layer. Each block is one layer's (weights, bias)."""
    for weights, bias in layers[:-1]:
        inputs = jnp.tanh(inputs @ weights + bias)
    return inputs @ layers[-1][0] + layers[-1][1]


def network_start(key: Array, widths: Sequence[int], dtype: Any = float) -> Blocks:
    """Random layers for `network`, from the input's width to the output's."""
    if len(widths) < 2:
        raise ValueError("widths must give at least the input's width and the output's")
    layers = []
    for k, (fan_in, fan_out) in enumerate(itertools.pairwise(widths)):
        draw = jax.random.normal(jax.random.fold_in(key, k), (fan_in + 1, fan_out), dtype)
        layers.append((draw[1:] / fan_in**0.5, 0.1 * draw[0]))
    return tuple(layers)
