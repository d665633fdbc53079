"""The ready-made terms that are piecewise linear or quadratic, for a second-order method."""

import dataclasses
from typing import Any

import jax

from . import _entrywise, _sets
from ._term import Term


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pieces:
    """For each entry v: the bounds lower <= v <= upper, or if `kinked` the loss
    max(lower v, upper v) + ridge v^2 / 2."""

    lower: Any
    upper: Any
    ridge: Any = 0.0
    total: Any = None  # that the entries must add up to
    kinked: bool = dataclasses.field(default=False, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PiecewiseTerm(Term):
    pieces: Any = None


def pieces_of(term: Term) -> Pieces | None:
    functions = tuple(getattr(part, "func", None) for part in (term.value, term.prox))
    arguments: Any = getattr(term.prox, "args", ())
    match functions:
        case (_entrywise._box_value, _entrywise._box_prox):
            return Pieces(*arguments)
        case (_entrywise._point_value, _entrywise._point_prox):
            return Pieces(arguments[0], arguments[0])
        case (_entrywise._elastic_value, _entrywise._elastic_prox):
            weight, ridge = arguments
            return Pieces(jax.tree.map(lambda w: -w, weight), weight, ridge, kinked=True)
        case (_entrywise._sloped_value, _entrywise._sloped_prox):
            return Pieces(*arguments, kinked=True)  # type: ignore[misc]
        case (_sets._simplex_value, _sets._simplex_prox):
            return Pieces(arguments[1], arguments[2], total=arguments[0])
    return None
