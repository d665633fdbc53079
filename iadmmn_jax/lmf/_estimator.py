"""`LogisticMF`. Its methods import JAX only where they need it, as a loaded model ranks without."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit

from iadmmn_jax._engine._status import Status
from iadmmn_jax._util._plain_checks import choice, count

from ._inputs import positions, selection
from ._settings import AUTO, CHOOSABLE, Settings
from .serving import _ranking
from .serving._fold_in import fold_in
from .serving._new_rows import new_rows, oriented
from .storage import _model_file
from .storage._model_file import Fitted


class NotFittedError(ValueError, AttributeError):
    """Like scikit-learn's, so that `hasattr` works on fitted attributes."""


class LogisticMF(Settings):
    """Logistic matrix factorization of a 0/1 table, with scikit-learn's conventions.

    Attributes:
        rank: The number of factors.
        c: The weight of a 1 against a 0.
        reg: The ridge on the factors: one number, or (rows, columns).
        n_starts: Random starts; the lowest objective wins.
        seed: Decides the starts, sampled negatives and folds.
        biases: Add a bias to each row and each column.
        row_smoothing: The weight of the graph term from `row_similarity`.
        col_smoothing: The same for `col_similarity`.
        neighbors: Links from each row or column in those graphs.
        negatives: None fits every entry. A number fits only the listed entries, and that many
            sampled zeros for each 1, at a cost that follows their count.
        tol: As in `solve`.
        max_steps: As in `solve`, for each start.
        distribute: "rows" or "starts" spreads those over all devices;
            "HOST:PORT,PROCESSES,RANK" spreads the rows over many processes.
        bias_reg: The ridge on the biases; None takes `reg`.
        count_power: A row's or column's ridge is multiplied by this power of
            (its ones + their mean) / (twice that mean).
        confidence: "linear" or "log": Y holds counts, and a 1 weighs c times its count, or
            c log2(1 + count). Repeated pairs are summed.

    `LogisticMF.auto()` chooses the settings itself.

    A fit sets `U_`, `V_`, `row_bias_`, `col_bias_`, `row_labels_`, `col_labels_`, `objective_`,
    `status_`, `n_iter_`, `n_features_in_`, `curves_` (each start's steps and objectives) and
    `settings_` (the parameters, with what `auto` chose). The logits are
    `U_ @ V_ + row_bias_[:, None] + col_bias_`.

    >>> import iadmmn_jax as ia, numpy as np
    >>> Y = np.kron(np.eye(2), np.ones((4, 4)))
    >>> Y[0, 1] = 0
    >>> [column for column, _ in ia.LogisticMF(rank=2).fit(Y).top_k(1)[0]]
    [1]
    """

    @classmethod
    def auto(cls, **params: Any) -> Self:
        """An estimator whose `fit` chooses, on held-out pairs, each setting that is not given.

        Those settings hold the value "auto". The fit prints its choice and keeps it in `settings_`.
        """
        return cls(**dict.fromkeys(CHOOSABLE, AUTO) | params)  # type: ignore[arg-type]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def set_params(self, **params: Any) -> Self:
        for name in params:
            choice("a parameter of LogisticMF", name, tuple(self.get_params()))
        vars(self).update(params)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        inputs = InputTags(sparse=True, allow_nan=True)
        return Tags(None, TargetTags(required=False), input_tags=inputs)

    def fit(
        self,
        Y: Any,
        mask: Any = None,
        row_similarity: Any = None,
        col_similarity: Any = None,
        *,
        checkpoint: str | Path | None = None,
        resume: bool = False,
        progress: bool = False,
        max_time: float | None = None,
    ) -> Self:
        """Fit a matrix of 0 and 1, a data frame of pairs, or the result of `read_interactions`.

        Args:
            Y: The table; a matrix may be NumPy's, JAX's, SciPy's or pandas'. NaN marks a missing
                entry, which is left out of the loss.
            mask: True where an entry is observed.
            row_similarity: An m by m matrix; a data frame is matched to Y by label.
            col_similarity: The same, n by n.
            checkpoint: A file to keep the fit's progress in.
            resume: Go on from that file, if it exists, to the result of an unbroken fit.
            progress: Show a bar.
            max_time: Seconds, after which the fit ends at its next check, with a warning and its
                best model so far. The search of `auto` gets half of them.

        After Ctrl-C, too, the estimator holds the best model so far, if there is one.
        """
        from ._training import train
        from .fitting import _fit
        from .fitting._deadline import Deadline
        from .fitting._placement import Placement
        from .fitting._task import Task

        deadline, placement = Deadline(max_time), Placement.of(self.distribute)
        task = Task.of(self.get_params(), Y, mask, row_similarity, col_similarity)
        saved = _fit.open_checkpoint(task, placement, checkpoint, resume)
        train(task, saved, self._adopt, progress, deadline)
        return self

    def partial_fit(
        self,
        Y: Any,
        mask: Any = None,
        row_similarity: Any = None,
        col_similarity: Any = None,
        *,
        progress: bool = False,
    ) -> Self:
        """Add the ones of Y to the known ones, and go on from the fitted factors, in a few steps.

        Y may be only the new data, or the whole table. Its rows and columns are matched by label,
        or else by position, and new ones come last. The settings stay those of `settings_`. A model
        keeps no missing entries, counts or similarities, so pass those again. With no model yet,
        this is `fit`.
        """
        if "_result" not in vars(self):
            return self.fit(Y, mask, row_similarity, col_similarity, progress=progress)
        from ._growth import joined
        from ._training import train_further

        fitted, similarities = self._fitted, (row_similarity, col_similarity)
        table = joined(fitted, oriented(fitted, Y, mask))
        train_further(fitted, table, similarities, self.distribute, self._adopt, progress)
        return self

    def _adopt(self, fitted: Fitted) -> Self:
        (m, n), rank = fitted.known.shape, fitted.params["rank"]
        U, V, row_lift, col_lift, biases = fitted.predictor
        self._result, self.U_, self.V_ = fitted, U[:, :rank], V[:rank]
        self.row_bias_ = row_lift + (U[:, -1] if biases else 0)
        self.col_bias_ = col_lift + (V[-1] if biases else 0)
        self.row_labels_ = list(range(m)) if fitted.row_labels is None else fitted.row_labels
        self.col_labels_ = list(range(n)) if fitted.col_labels is None else fitted.col_labels
        self.objective_, self.status_ = fitted.objective, Status(fitted.status)
        self.n_iter_, self.n_features_in_, self.settings_ = fitted.steps, n, fitted.settings
        self.curves_ = [np.array(curve) for curve in fitted.curves]
        return self

    @property
    def _fitted(self) -> Fitted:
        if "_result" not in vars(self):
            raise NotFittedError("this LogisticMF is not fitted yet; call fit first")
        return self._result

    def _labels(self, axis: int) -> list[Any]:
        fitted = self._fitted
        return (fitted.row_labels, fitted.col_labels)[axis] or list(range(fitted.known.shape[axis]))

    def predict_proba(self, rows: Sequence[Any] | None = None, *, frame: bool = False) -> Any:
        """The m by n probabilities, or those of some `rows`: labels, or a boolean mask.

        With `frame`, a labelled data frame. They rank well, but `c` above 1 inflates them.
        """
        from iadmmn_jax._util import _memory

        chosen = selection("rows", rows, self._labels(0))
        needed = 12 * len(chosen) * self.n_features_in_
        remedy = "pass fewer rows, or use top_k"
        _memory.require(needed, _memory.on_host(), "this matrix of predictions", remedy)
        probabilities = expit(self._fitted.predictor.logits(chosen).astype(float))
        if not frame:
            return probabilities
        return pd.DataFrame(probabilities, [self.row_labels_[i] for i in chosen], self.col_labels_)

    def predict_pairs(self, pairs: Any) -> np.ndarray:
        """The probability of each (row label, column label), from a list or two columns.

        A data frame's columns are matched by the names that they had in `fit`, if it has those.
        """
        names = self._fitted.pair_names
        if isinstance(pairs, pd.DataFrame) and names and set(names) <= set(pairs.columns):
            pairs = pairs[list(names)]
        pairs = list(pairs.itertuples(index=False) if isinstance(pairs, pd.DataFrame) else pairs)
        if not all(hasattr(p, "__len__") and len(p) == 2 and not isinstance(p, str) for p in pairs):
            raise ValueError("pairs must be (row label, column label) pairs, or two such columns")
        rows, columns = (
            positions("the model", [pair[axis] for pair in pairs], self._labels(axis))
            for axis in (0, 1)
        )
        return expit(self._fitted.predictor.pair_logits(rows, columns).astype(float))

    def top_k(
        self,
        k: int = 10,
        rows: Sequence[Any] | None = None,
        *,
        columns: Sequence[Any] | None = None,
        exclude: Sequence[Any] | None = None,
        keep_known: bool = False,
    ) -> _ranking.Lists:
        """For each row, its k best (column label, probability) pairs, without known positives.

        `columns` are the only candidates, and `exclude` are none. Like `rows`, each is labels or a
        boolean mask. A row with fewer than k candidates gets a shorter list. `keep_known` also
        ranks the known positives.
        """
        count("k", k)
        chosen, labels = selection("rows", rows, self._labels(0)), self._labels(1)
        unwanted = selection("exclude", [] if exclude is None else exclude, labels)
        candidates = np.setdiff1d(selection("columns", columns, labels), unwanted)
        return _ranking.top_columns(self._fitted, chosen, candidates, labels, k, keep_known)

    def similar_rows(self, k: int = 10, rows: Sequence[Any] | None = None) -> _ranking.Lists:
        """For each row, the k others whose factors are nearest, as (label, cosine) pairs."""
        return self._similar(k, "rows", rows, axis=0)

    def similar_columns(self, k: int = 10, columns: Sequence[Any] | None = None) -> _ranking.Lists:
        """For each column, the k others whose factors are nearest, as (label, cosine) pairs."""
        return self._similar(k, "columns", columns, axis=1)

    def _similar(self, k: int, name: str, wanted: Any, axis: int) -> _ranking.Lists:
        count("k", k)
        labels, has_ones = self._labels(axis), self._fitted.known.sum(1 - axis) > 0
        chosen, factors = selection(name, wanted, labels), (self.U_, self.V_.T)[axis]
        return _ranking.most_similar(factors, has_ones, chosen, labels, k)

    def fold_in(self, Y: Any, mask: Any = None, similarity: Any = None) -> "LogisticMF":
        """A fitted model of new rows Y, with this one's column factors. This one is unchanged.

        Args:
            Y: A list of the labels that one new row likes, or a dict of such lists by row; every
                other column is then a 0. Or one row as a Series or an array, or what `fit` takes.
                Columns that a Series or a data frame's matrix lacks are missing, not 0. A label
                that the model does not know is skipped with a warning, unless all are.
            mask: True where an entry of a matrix is observed.
            similarity: A row for each new row and a column for each fitted row.
        """
        fitted = fold_in(self._fitted, new_rows(self._fitted, Y, mask), similarity)
        return type(self)(**fitted.params)._adopt(dataclasses.replace(fitted, chosen=()))

    def score(self, Y: Any, y: None = None, *, k: int = 10, measure: str = "ndcg") -> float:
        """How well the ones in Y rank: the mean "ndcg", "recall" or "precision" of the first k.

        Where Y holds further ones of the model's own rows, the model ranks those. Any other row is
        folded in from four fifths of its ones, and ranks the rest.
        """
        from .selection._score import score

        count("k", k)
        choice("measure", measure, ("ndcg", "recall", "precision"))
        return score(self._fitted, oriented(self._fitted, Y), k, measure)

    def evaluate(
        self,
        Y: Any,
        mask: Any = None,
        row_similarity: Any = None,
        col_similarity: Any = None,
        *,
        over: str = "pairs",
        folds: int = 10,
        repeats: int = 1,
        k: int = 10,
        c: Sequence[float] | None = None,
        reg: Sequence[Any] | None = None,
        progress: bool = False,
    ) -> pd.DataFrame:
        """Cross-validate these settings, or each pair from the lists `c` and `reg`.

        `over` is what a fold holds out: "pairs", "rows" or "columns". The result has a row for
        each setting, the best average precision first, with the mean and the deviation over folds
        of `average_precision`, `auc` and `ndcg` at `k`. The estimator itself is not fitted.
        """
        from .fitting._task import Task
        from .selection._evaluate import cross_validate

        task = Task.of(self.get_params(), Y, mask, row_similarity, col_similarity)
        return cross_validate(task, over, folds, repeats, k, c, reg, progress)

    def save(self, path: str | Path | IO[bytes]) -> None:
        """Write the fitted model without pickle: to a path, atomically, or to a binary file."""
        _model_file.save(path, self._fitted)

    @classmethod
    def load(cls, path: str | Path | IO[bytes]) -> Self:
        """Read a model that `save` or `iadmmn fit --out` wrote."""
        fitted = _model_file.load(path)
        params: dict[str, Any] = fitted.params | dict.fromkeys(fitted.chosen, AUTO)
        return cls(**params)._adopt(fitted)
