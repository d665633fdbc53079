"""A fitted model, and its file. docs/files.md describes the format."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from iadmmn_jax.lmf._predictor import Predictor
from iadmmn_jax.lmf._settings import DEFAULTS
from iadmmn_jax.tables._table import Labels

from . import _archive

KIND, VERSION = "iadmmn model", 3


@dataclasses.dataclass(frozen=True)
class Fitted:
    params: dict[str, Any]  # as they were at the fit
    predictor: Predictor
    known: sparse.csr_array
    row_labels: Labels
    col_labels: Labels
    objective: float
    status: int
    steps: int
    curves: list[Any]  # for each start, (steps, objective) pairs
    chosen: tuple[str, ...] = ()  # the names of the `params` that `auto` chose
    mean_ones: float | None = None  # of a row of the table that was fitted, where rows are new
    pair_names: tuple[str, ...] | None = None  # of the columns that a list of pairs was read from

    @property
    def settings(self) -> dict[str, Any]:
        """`params`, with the defaults of any that came after the fit's release."""
        return DEFAULTS | self.params


_ARRAYS = ("U", "V", "row_lift", "col_lift")
_FACTS = ("params", "row_labels", "col_labels", "objective", "status", "steps", "curves")
_LATER = {"chosen": (), "mean_ones": None, "pair_names": None}  # what older files lack


def save(path: _archive.Target, fitted: Fitted) -> None:
    known = {"known_indptr": fitted.known.indptr, "known_indices": fitted.known.indices}
    facts = {name: getattr(fitted, name) for name in (*_FACTS, *_LATER)}
    arrays = {name: getattr(fitted.predictor, name) for name in _ARRAYS}
    _archive.write(path, KIND, VERSION, facts, {**arrays, **known})


def _tuples(value: Any) -> Any:
    """JSON has no tuples, which a MultiIndex label or a pair of `reg` was."""
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def load(path: _archive.Target) -> Fitted:
    facts, arrays = _archive.read(path, KIND, VERSION)
    try:
        U, V, row_lift, col_lift = (arrays[name] for name in _ARRAYS)
        predictor = Predictor(U, V, row_lift, col_lift, facts["params"]["biases"])
        indices = arrays["known_indices"]
        entries = np.ones(len(indices), bool), indices, arrays["known_indptr"]
        known = sparse.csr_array(entries, shape=(len(U), V.shape[1]))
        known.check_format()
        facts["params"] = {name: _tuples(value) for name, value in facts["params"].items()}
        for name, count in zip(("row_labels", "col_labels"), known.shape, strict=True):
            if facts[name] is not None:
                facts[name] = list(map(_tuples, facts[name]))
                if len(facts[name]) != count:
                    raise ValueError(f"{name} does not fit the factors")
        if U.shape[1] != len(V) or row_lift.shape + col_lift.shape != known.shape:
            raise ValueError("the arrays do not fit each other")
        fields = {name: facts[name] for name in _FACTS}
        fields |= {name: _tuples(facts.get(name, old)) for name, old in _LATER.items()}
        return Fitted(predictor=predictor, known=known, **fields)
    except (KeyError, ValueError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"{_archive.name_of(path)}: the model file is damaged: {error}") from None
