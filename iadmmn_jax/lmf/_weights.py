"""The weights of a table's ones and the ridges of its rows, for a fit and for new rows alike."""

from typing import Any

import numpy as np

from iadmmn_jax.tables._table import Interactions


def confidences(table: Interactions, confidence: str | None) -> np.ndarray:
    """For each listed entry, its weight if it is a 1. A count of 1 weighs 1."""
    if confidence is None or table.counts is None:
        return np.ones(len(table.values), np.float32)
    return table.counts if confidence == "linear" else np.log2(1 + table.counts)


def ridge_scales(counts: np.ndarray, mean: float, power: float) -> np.ndarray:
    """The factor on each row's ridge. Adding the mean count keeps a rare row from overfitting."""
    return ((counts + mean) / (2 * mean) if mean else np.ones(len(counts))) ** power


def of_rows(ridge: Any) -> float:
    """From one number, or from (rows, columns)."""
    return float(np.ravel(ridge)[0])
