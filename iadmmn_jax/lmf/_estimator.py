"""`LogisticMF`. Its methods import JAX only where they need it, as a loaded model ranks without."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from iadmmn_jax._engine._status import Status
from iadmmn_jax._util._plain_checks import choice, count

from ._inputs import as_interactions, positions
from ._settings import Settings
from .storage import _model_file
from .storage._model_file import Fitted

_SCORES_AT_ONCE = 2**22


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

    A fit sets `U_`, `V_`, `row_bias_`, `col_bias_`, `row_labels_`, `col_labels_`, `objective_`,
    `status_`, `n_iter_`, `n_features_in_` and `curves_` (each start's steps and objectives). The
    logits are `U_ @ V_ + row_bias_[:, None] + col_bias_`.

    >>> import iadmmn_jax as ia, numpy as np
    >>> Y = np.kron(np.eye(2), np.ones((4, 4)))
    >>> Y[0, 1] = 0
    >>> [column for column, _ in ia.LogisticMF(rank=2).fit(Y).top_k(1)[0]]
    [1]
    """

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
    ) -> Self:
        """Fit a NumPy, JAX, SciPy sparse or pandas matrix of 0 and 1.

        Args:
            Y: The table. NaN marks a missing entry, which is left out of the loss.
            mask: True where an entry is observed.
            row_similarity: An m by m matrix; a data frame is matched to Y by label.
            col_similarity: The same, n by n.
            checkpoint: A file to keep the fit's progress in.
            resume: Go on from that file, if it exists, to the result of an unbroken fit.
            progress: Show a bar.
        """
        from .fitting import _fit
        from .fitting._placement import Placement

        placement = Placement.of(self.distribute)
        task = _fit.Task.of(self.get_params(), Y, mask, row_similarity, col_similarity)
        saved = _fit.fit(task, placement, checkpoint, resume, progress)
        best, table = saved.starts[saved.best], task.table
        assert best.factors is not None and best.status is not None
        known = np.ones(len(table.positives[0]), bool), table.positives
        fitted = Fitted(
            params={**task.params, "distribute": None},
            predictor=task.predictor(best.factors, table, self.c),
            known=sparse.csr_array(known, shape=table.shape),
            row_labels=table.row_labels,
            col_labels=table.column_labels,
            objective=best.objective,
            status=best.status,
            steps=best.steps,
            curves=[record.curve for record in saved.starts],
        )
        if best.status != Status.CONVERGED and self.tol != 0:
            warnings.warn(f"the fit did not converge. {Status(best.status).message}", stacklevel=2)
        return self._adopt(fitted)

    def _adopt(self, fitted: Fitted) -> Self:
        (m, n), rank = fitted.known.shape, fitted.params["rank"]
        U, V, row_lift, col_lift, biases = fitted.predictor
        self._result, self.U_, self.V_ = fitted, U[:, :rank], V[:rank]
        self.row_bias_ = row_lift + (U[:, -1] if biases else 0)
        self.col_bias_ = col_lift + (V[-1] if biases else 0)
        self.row_labels_ = list(range(m)) if fitted.row_labels is None else fitted.row_labels
        self.col_labels_ = list(range(n)) if fitted.col_labels is None else fitted.col_labels
        self.objective_, self.status_ = fitted.objective, Status(fitted.status)
        self.n_iter_, self.n_features_in_ = fitted.steps, n
        self.curves_ = [np.array(curve) for curve in fitted.curves]
        return self

    @property
    def _fitted(self) -> Fitted:
        if "_result" not in vars(self):
            raise NotFittedError("this LogisticMF is not fitted yet; call fit first")
        return self._result

    def _rows(self, rows: Sequence[Any] | None) -> np.ndarray:
        every = np.arange(self._fitted.known.shape[0])
        if rows is None:
            return every
        wanted = [rows] if np.isscalar(rows) else list(rows)
        return positions("the model", wanted, self.row_labels_)

    def predict_proba(self, rows: Sequence[Any] | None = None, *, frame: bool = False) -> Any:
        """The m by n probabilities, or those of the `rows` with these labels.

        With `frame`, a labelled data frame. They rank well, but `c` above 1 inflates them.
        """
        from .fitting import _memory

        chosen = self._rows(rows)
        needed = 12 * len(chosen) * self.n_features_in_
        _memory.require(needed, "this matrix of predictions", "pass fewer rows, or use top_k")
        probabilities = expit(self._fitted.predictor.logits(chosen).astype(float))
        if not frame:
            return probabilities
        return pd.DataFrame(probabilities, [self.row_labels_[i] for i in chosen], self.col_labels_)

    def top_k(
        self, k: int = 10, rows: Sequence[Any] | None = None
    ) -> list[list[tuple[Any, float]]]:
        """For each row, its k best (column label, probability) pairs, without known positives.

        A row with fewer than k candidates gets a shorter list.
        """
        count("k", k)
        chosen, fitted, lists = self._rows(rows), self._fitted, []
        k, height = min(k, self.n_features_in_), max(1, _SCORES_AT_ONCE // self.n_features_in_)
        for start in range(0, len(chosen), height):
            part = chosen[start : start + height]
            logits = fitted.predictor.logits(part)
            logits[fitted.known[part].nonzero()] = -np.inf
            for scores, best in zip(logits, np.argpartition(-logits, k - 1)[:, :k], strict=True):
                best = best[np.lexsort((best, -scores[best]))]
                best = best[scores[best] > -np.inf]
                labels = (self.col_labels_[j] for j in best)
                lists.append(
                    list(zip(labels, expit(scores[best].astype(float)).tolist(), strict=True))
                )
        return lists

    def fold_in(self, Y: Any, mask: Any = None, similarity: Any = None) -> "LogisticMF":
        """A fitted model of new rows Y, with this one's column factors. This one is unchanged.

        `similarity` has a row for each new row and a column for each fitted row.
        """
        from ._fold_in import fold_in

        fitted = fold_in(self._fitted, as_interactions(Y, mask), similarity)
        return type(self)(**fitted.params)._adopt(fitted)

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
        from ._evaluate import cross_validate
        from .fitting import _fit

        task = _fit.Task.of(self.get_params(), Y, mask, row_similarity, col_similarity)
        return cross_validate(task, over, folds, repeats, k, c, reg, progress)

    def save(self, path: str | Path) -> None:
        """Write the fitted model, atomically and without pickle."""
        _model_file.save(path, self._fitted)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a model that `save` or `iadmmn fit --out` wrote."""
        fitted = _model_file.load(path)
        return cls(**fitted.params)._adopt(fitted)
