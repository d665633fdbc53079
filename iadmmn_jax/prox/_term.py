"""The form of a term f_i or g."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iadmmn_jax._tracing._closure import as_tree
from iadmmn_jax._util import _arrays, _checks
from iadmmn_jax._util._trees import is_complex, structure_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """A term f_i or g: its value and its proximal map.

    Attributes:
        value: `(x) ->` a scalar. An indicator gives 0 on its set and infinity off it; it must
            give 0 at every result of `prox`, so allow for rounding.
        prox: `(v, step) ->` a minimiser of `value(x) + |x - v|^2 / (2 step)`.
        convex: Whether the term is convex. A convex term allows more inertia.
        separable: Whether the term is a sum over entries. If so, the solver passes a `step`
            shaped like `v`, with a length for each entry; otherwise it passes a scalar.

    >>> import iadmmn_jax as ia, jax.numpy as jnp
    >>> ridge = ia.prox.Term(lambda x: jnp.sum(x**2) / 2, lambda v, step: v / (1 + step))
    >>> float(ridge.prox(3.0, 0.5))
    2.0
    """

    value: Any
    prox: Any
    convex: bool = dataclasses.field(default=False, metadata={"static": True})
    separable: bool = dataclasses.field(default=False, metadata={"static": True})

    def __post_init__(self) -> None:
        for name in ("value", "prox"):
            if not callable(getattr(self, name)):
                raise TypeError(f"a Term's {name} must be a function")
            object.__setattr__(self, name, as_tree(getattr(self, name)))


def each_leaf(function: Callable[..., Any], x: Any, *parameters: Any) -> Any:
    """Map over the leaves of x. A parameter is a pytree like x, or is shared by every leaf."""
    structure = structure_of(x)
    spread = [
        p if structure_of(p) == structure else jax.tree.map(lambda _, p=p: p, x) for p in parameters
    ]
    return jax.tree.map(function, x, *spread)


def indicator(inside: Any) -> Array:
    """0 if every leaf of `inside` is true throughout, and infinity otherwise."""
    flags = jnp.stack([jnp.all(leaf) for leaf in jax.tree.leaves(inside)])
    return jnp.where(jnp.all(flags), 0.0, jnp.inf)


def parameter(value: Any) -> Any:
    """Numbers and lists of numbers as floats, so that 1 and 1.0 compile alike."""
    if isinstance(value, list) and all(isinstance(v, int | float) for v in value):
        return np.asarray(value, float)

    def as_floats(v: Any) -> Any:
        if not _arrays.is_array(v):
            return float(v) if isinstance(v, int) else v
        array = _arrays.unwrapped("a term's parameter", v)
        return array.astype(float) if array.dtype.kind in "iu" else array

    return jax.tree.map(as_floats, value)


def weight_of(name: str, value: Any) -> Any:
    _checks.nonnegative(name, value)
    return parameter(value)


def slack(x: Any) -> float:
    """The relative error that a projection may leave, by rounding."""
    return float(jnp.finfo(jnp.result_type(*jax.tree.leaves(x), float)).eps) ** 0.6


def squared(v: Array) -> Array:
    """|v|^2, with a derivative at 0."""
    return v.real**2 + v.imag**2 if jnp.iscomplexobj(v) else v**2


def real_only(name: str, x: Any) -> Any:
    if is_complex(x):
        raise TypeError(f"{name} orders its entries, so they must be real, but they are complex")
    return x
