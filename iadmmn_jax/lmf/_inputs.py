"""The estimator's inputs, in any container, with their labels."""

import difflib
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from iadmmn_jax._util._notes import tell
from iadmmn_jax.tables._cells import plain_label
from iadmmn_jax.tables._names import names_an_id
from iadmmn_jax.tables._read import holds_pairs, read_interactions
from iadmmn_jax.tables._table import (
    NOT_BINARY,
    Interactions,
    Labels,
    Options,
    TableError,
    with_keywords,
)
from iadmmn_jax.tables.formats._arrays import from_array

_NOT_BINARY = (
    "set confidence='log' (or 'linear') to weigh each pair by its count, or apply a threshold, as "
    "read_interactions(Y, threshold=T) does"
)


def found_at(wanted: Sequence[Any], labels: Sequence[Any]) -> np.ndarray:
    """Where each wanted label stands in `labels`, or -1. The number 7 also matches the text "7"."""
    exact = {label: k for k, label in enumerate(labels)}
    found = np.array([exact.get(label, -1) for label in wanted], int)
    if absent := np.flatnonzero(found < 0).tolist():
        place = {plain_label(str(label)): k for k, label in enumerate(labels)}
        found[absent] = [place.get(plain_label(str(wanted[k])), -1) for k in absent]
    return found


def positions(name: str, wanted: Sequence[Any], labels: Sequence[Any]) -> np.ndarray:
    found = found_at(wanted, labels)
    if absent := [wanted[k] for k in np.flatnonzero(found < 0).tolist()]:
        near = difflib.get_close_matches(str(absent[0]), list(map(str, labels[:20_000])), 3)
        more = f", nor {len(absent) - 1} more" if len(absent) > 1 else ""
        hint = f"; the nearest are {', '.join(near)}" if near else ""
        raise ValueError(f"{name} has no label {absent[0]!r}{more}{hint}")
    return found


def selection(name: str, wanted: Any, labels: Sequence[Any]) -> np.ndarray:
    """The positions for None (all), one label, several labels, or a boolean mask."""
    if wanted is None:
        return np.arange(len(labels))
    nested = isinstance(wanted, list | tuple) and any(
        np.iterable(v) and not isinstance(v, Hashable) for v in wanted
    )
    if nested or getattr(wanted, "ndim", 1) > 1 or isinstance(wanted, Interactions):
        raise ValueError(
            f"{name} must be labels or a boolean mask, not a matrix; to predict for new rows, "
            "call fold_in(Y) first"
        )
    given = wanted.tolist() if hasattr(wanted, "tolist") else wanted
    given = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not given or not all(isinstance(value, bool | np.bool_) for value in given):
        return positions("the model", given, labels)
    if len(given) != len(labels):
        raise ValueError(f"the mask for {name} has {len(given)} entries, not {len(labels)}")
    if isinstance(wanted, pd.Series) and ((at := found_at(list(wanted.index), labels)) >= 0).all():
        return np.sort(at[given])
    return np.flatnonzero(given)


def labels_of(name: str, index: pd.Index) -> list[Any]:
    if index.has_duplicates:
        raise TableError(f"{name}: the label {index[index.duplicated()][0]!r} is repeated")
    return index.tolist()


def values_of(name: str, frame: pd.DataFrame) -> np.ndarray:
    try:
        return frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TableError(f"{name} must hold numbers: {error}") from None


def aligned(name: str, frame: pd.DataFrame, rows: Labels, columns: Labels) -> np.ndarray:
    """The frame's values in the order of the labels; in its own order where there are none."""
    values = values_of(name, frame)
    if rows is not None:
        values = values[positions(name, rows, labels_of(name, frame.index))]
    if columns is not None:
        values = values[:, positions(name, columns, labels_of(name, frame.columns))]
    return values


def as_interactions(
    Y: Any, mask: Any = None, confidence: str | None = None, width: int | None = None
) -> Interactions:
    """A table with the `width` of a fitted model needs no check that it is a matrix."""
    if isinstance(Y, pd.Series) and Y.index.nlevels == 2:
        Y = Y.to_frame(Y.name or "value")
    try:
        if isinstance(Y, pd.DataFrame) and _holds_pairs(Y):
            Y = read_interactions(Y, confidence=confidence)
        if not isinstance(Y, Interactions):
            return _from_matrix(Y, mask, confidence, width)
    except TableError as error:
        message = with_keywords(str(error)).replace(with_keywords(NOT_BINARY), _NOT_BINARY)
        message = re.sub(
            r"[Pp]ass (row_column=|layout=)", r"call read_interactions(Y) with \1", message
        )
        raise ValueError(message) from None
    if mask is not None:
        raise ValueError("mask goes with a matrix; in a list of pairs, give a missing pair NaN")
    return Y


def _holds_pairs(Y: pd.DataFrame) -> bool:
    """Y stands for a matrix, so numbers alone do not make it pairs."""
    numeric = all(dtype.kind in "biuf" for dtype in Y.dtypes) and Y.index.nlevels == 1
    named = sum(names_an_id(str(name)) for name in Y.columns) > 1
    return (named or not numeric) and holds_pairs(Y)


def _from_matrix(Y: Any, mask: Any, confidence: str | None, width: int | None) -> Interactions:
    rows = columns = None
    if isinstance(Y, pd.DataFrame):
        rows, columns = labels_of("Y", Y.index), labels_of("Y", Y.columns)
        Y = values_of("Y", Y)
    elif isinstance(Y, np.ma.MaskedArray):
        Y = np.ma.filled(Y.astype(float), np.nan)
    elif not sparse.issparse(Y):
        Y = np.asarray(Y)
    if mask is not None:
        if isinstance(mask, pd.DataFrame):
            mask = aligned("mask", mask, rows, columns)
        mask = mask.toarray() if sparse.issparse(mask) else np.asarray(mask)
        if mask.shape != Y.shape:
            raise ValueError(f"mask has shape {mask.shape}, but Y has shape {Y.shape}")
        if not np.all((mask == 0) | (mask == 1)):
            raise ValueError("mask must hold only True and False")
        mask = mask.astype(bool)
    layout = "matrix" if Y.shape[1:] == (width,) else None
    options = Options(
        layout=layout, confidence=confidence, note=lambda text: tell(with_keywords(text))
    )
    return from_array("Y", Y, options, mask, row_labels=rows, column_labels=columns)
