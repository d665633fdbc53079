"""New rows for a fitted model, in any container, matched to its columns."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from iadmmn_jax.lmf._inputs import as_interactions, found_at, positions
from iadmmn_jax.lmf.storage._model_file import Fitted
from iadmmn_jax.tables._table import Interactions, from_counts, from_entries


def _is_liked_list(Y: Any, n: int) -> bool:
    """Labels do not repeat, so a full row of numbers is not a list of them."""
    if isinstance(Y, set | frozenset | pd.Index | range | str):
        return True
    if isinstance(Y, pd.api.extensions.ExtensionArray):
        return Y.dtype.kind in "UO"
    if isinstance(Y, np.ndarray):
        return Y.ndim == 1 and Y.dtype.kind in "UO"
    if not isinstance(Y, list | tuple) or any(isinstance(v, list | np.ndarray) for v in Y):
        return False
    rows = any(isinstance(v, tuple) and len(v) == n for v in Y)
    numbers = not any(isinstance(v, str | tuple) for v in Y)
    return not (rows or (numbers and len(Y) == n and (len(set(Y)) < n or set(Y) <= {0, 1})))


def _known_places(fitted: Fitted, wanted: list[Any]) -> np.ndarray:
    """-1, with a warning, for a label that the model lacks; an error if it lacks them all."""
    labels = fitted.col_labels or range(fitted.known.shape[1])
    places = found_at(wanted, labels)
    if np.all(places < 0):
        return positions("the model", wanted, labels)
    if unknown := [wanted[k] for k in np.flatnonzero(places < 0)]:
        more = f" and {len(unknown) - 1} more" if len(unknown) > 1 else ""
        warnings.warn(f"skipped {unknown[0]!r}{more}, which the model does not know", stacklevel=5)
    return places


def _from_liked(fitted: Fitted, lists: list[Any], labels: Any) -> Interactions:
    n = fitted.known.shape[1]
    lists = [[liked] if isinstance(liked, str) else list(liked) for liked in lists]
    columns = _known_places(fitted, [label for liked in lists for label in liked])
    rows, known = np.repeat(np.arange(len(lists)), list(map(len, lists))), columns >= 0
    entries = (len(lists), n), rows[known], (columns := columns[known])
    if fitted.settings["confidence"] is not None and len(columns):
        return from_counts(*entries, np.ones(len(columns)), None, str, row_labels=labels)
    ones = np.ones(len(columns), np.int8)
    return from_entries(*entries, ones, lambda *_: "", row_labels=labels)


def new_rows(fitted: Fitted, Y: Any, mask: Any) -> Interactions:
    n = fitted.known.shape[1]
    if isinstance(Y, Mapping) or _is_liked_list(Y, n):
        if mask is not None:
            raise ValueError("mask goes with a matrix, not with lists of liked labels")
        if isinstance(Y, Mapping):
            return _from_liked(fitted, list(Y.values()), list(Y))
        return _from_liked(fitted, [Y], None)
    if isinstance(Y, pd.Series):
        if Y.dtype.kind == "O" and Y.map(lambda v: isinstance(v, str)).all():
            return _from_liked(fitted, [Y], None)
        mask = mask.to_frame(Y.name or 0).T if isinstance(mask, pd.Series) else mask
        Y = Y.to_frame(Y.name or 0).T
    elif not isinstance(Y, Interactions) and np.ndim(Y) == 1:
        if np.shape(Y) != (n,):
            raise ValueError(
                f"Y has {np.shape(Y)[0]} entries, but a row of the model has {n}; pass liked "
                "labels as a list"
            )
        Y = Y.reshape(1, -1) if hasattr(Y, "reshape") else [Y]
    mask = np.reshape(mask, (1, -1)) if np.ndim(mask) == 1 else mask
    return oriented(fitted, Y, mask)


def column_places(fitted: Fitted, table: Interactions) -> np.ndarray:
    """Where each of the table's columns stands in the model, or -1."""
    n = fitted.known.shape[1]
    if table.column_labels is not None and (fitted.col_labels is not None or table.taken):
        return _known_places(fitted, table.column_labels)
    if table.shape[1] != n:
        raise ValueError(f"Y has {table.shape[1]} columns, but the model has {n}")
    return np.arange(n)


def oriented(fitted: Fitted, Y: Any, mask: Any = None) -> Interactions:
    """Y as a table, with the two columns of a list of pairs in their roles of the fit."""
    table = as_interactions(Y, mask, fitted.settings["confidence"], fitted.known.shape[1])
    if fitted.pair_names is None or table.pair_names != fitted.pair_names[::-1]:
        return table
    order = np.lexsort((table.rows, table.columns))
    swapped = dataclasses.replace(
        table,
        shape=table.shape[::-1],
        rows=table.columns,
        columns=table.rows,
        row_labels=table.column_labels,
        column_labels=table.row_labels,
    )
    return swapped.kept(order)
