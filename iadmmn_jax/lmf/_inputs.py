"""The estimator's inputs, in any container, with their labels."""

import difflib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from iadmmn_jax.tables._arrays import from_array
from iadmmn_jax.tables._table import Interactions, Labels


def labels_of(name: str, index: pd.Index) -> list[Any]:
    if index.has_duplicates:
        raise ValueError(f"{name}: the label {index[index.duplicated()][0]!r} is repeated")
    return index.tolist()


def positions(name: str, wanted: Sequence[Any], labels: Sequence[Any]) -> np.ndarray:
    """Where each wanted label stands in `labels`. The number 7 also matches the text "7"."""
    place = {str(label): k for k, label in enumerate(labels)}
    exact = {label: k for k, label in enumerate(labels)}
    found = [exact.get(label, place.get(str(label))) for label in wanted]
    if absent := [label for label, k in zip(wanted, found, strict=True) if k is None]:
        near = difflib.get_close_matches(str(absent[0]), list(place)[:20_000], 3)
        more = f", nor {len(absent) - 1} more" if len(absent) > 1 else ""
        hint = f"; the nearest are {', '.join(near)}" if near else ""
        raise ValueError(f"{name} has no label {absent[0]!r}{more}{hint}")
    return np.array(found, int)


def aligned(name: str, frame: pd.DataFrame, rows: Labels, columns: Labels) -> np.ndarray:
    """The frame's values in the order of the labels; in its own order where there are none."""
    values = _values(name, frame)
    if rows is not None:
        values = values[positions(name, rows, labels_of(name, frame.index))]
    if columns is not None:
        values = values[:, positions(name, columns, labels_of(name, frame.columns))]
    return values


def _values(name: str, frame: pd.DataFrame) -> np.ndarray:
    try:
        return frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None


def as_interactions(Y: Any, mask: Any = None) -> Interactions:
    if isinstance(Y, Interactions):
        return Y
    rows = columns = None
    if isinstance(Y, pd.DataFrame):
        rows, columns = labels_of("Y", Y.index), labels_of("Y", Y.columns)
        Y = _values("Y", Y)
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
    try:
        return from_array("Y", Y, None, mask, row_labels=rows, column_labels=columns)
    except ValueError as error:
        raise ValueError(str(error).split("; pass --")[0]) from None
