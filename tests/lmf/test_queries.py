"""What a fitted estimator is asked: neighbours, subsets, pairs, new rows and a score."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import metrics
from sklearn.metrics.pairwise import cosine_similarity
from sklearn.model_selection import GridSearchCV

from iadmmn_jax import LogisticMF

from ..common import FIXTURES
from .test_estimator import FRAME, GROUPS, Y

PAIRS = FRAME.stack().loc[lambda ones: ones > 0].index.to_frame(False, ["user", "item"])


@pytest.fixture(scope="module")
def model():
    return LogisticMF(rank=4).fit(FRAME)


def test_similar_rows_and_columns(model, cli, tmp_path):
    for lists, factors, groups in (
        (model.similar_rows(3), model.U_, GROUPS[0]),
        (model.similar_columns(3), model.V_.T, GROUPS[1]),
    ):
        expected = -np.sort(-cosine_similarity(factors))[:, 1:4]
        np.testing.assert_allclose([[v for _, v in best] for best in lists], expected, atol=1e-5)
        assert [groups[int(best[0][0][1:])] for best in lists] == groups.tolist()
    model.save(tmp_path / "m")
    out = cli("top", tmp_path / "m", "--similar", "columns", "--column", "c1", "-k", 1, "--json")[1]
    assert json.loads(out)["predictions"][0]["similar"] == model.similar_columns(1, "c1")[0][0][0]
    out = cli("top", tmp_path / "m", "--column", "c1", "c2", "--exclude", "c2", "--json")[1]
    assert {row["column"] for row in json.loads(out)["predictions"]} == {"c1"}


def test_subsets_pairs_and_masks(model):
    everything, some = model.top_k(24), ["c5", "c2", "c9", "c7"]
    for narrow, keeps in (({"columns": some}, True), ({"exclude": some}, False)):
        found = [[label for label, _ in best] for best in model.top_k(2, **narrow)]
        assert found == [[c for c, _ in best if (c in some) == keeps][:2] for best in everything]
    table = model.predict_proba(frame=True)
    expected = [table.loc[user, item] for user, item in PAIRS.to_numpy()]
    np.testing.assert_allclose(model.predict_pairs(PAIRS), expected, rtol=1e-5)
    mask = GROUPS[0] == 1
    for rows in (mask, mask.tolist(), pd.Series(mask, FRAME.index)[::-1]):
        assert list(model.predict_proba(rows, frame=True).index) == list(FRAME.index[mask])
    with pytest.raises(ValueError, match="has 2 entries, not 30"):
        model.top_k(1, [True, False])
    for matrix in (Y, FRAME, sparse.csr_array(Y), Y.tolist()):
        with pytest.raises(ValueError, match="fold_in"):
            model.predict_proba(matrix)


def test_every_form_of_a_new_row_folds_in_alike(model, compilations):
    liked, expected = list(FRAME.columns[Y[0] == 1]), model.fold_in(FRAME[:1]).predict_proba()
    count = len(compilations)
    for row in (
        liked,
        set(liked),
        pd.array(liked, "string"),
        {"new": liked},
        FRAME.iloc[0],
        Y[0],
        pd.array(Y[0].astype(int), "Int64"),
        list(Y[0]),
        PAIRS[PAIRS.user == "r0"],
    ):
        np.testing.assert_allclose(model.fold_in(row).predict_proba(), expected, atol=1e-6)
    np.testing.assert_allclose(model.fold_in(FRAME[:7]).predict_proba()[:1], expected, atol=1e-3)
    assert len(compilations) == count
    with pytest.warns(UserWarning, match="no 0"):
        model.fold_in(FRAME[liked][:1])
    with pytest.warns(UserWarning, match="skipped 'c99'"):
        np.testing.assert_allclose(model.fold_in([*liked, "c99"]).predict_proba(), expected)
    with pytest.raises(ValueError, match="no label 'c99'"):
        model.fold_in(["c99"])


def test_a_frame_of_pairs_fits_as_its_matrix(model):
    fitted = LogisticMF(rank=4).fit(PAIRS)
    assert fitted.row_labels_ == model.row_labels_
    assert fitted.objective_ == pytest.approx(model.objective_, rel=5e-3)


def test_score_ranks_held_out_ones_and_serves_a_grid_search():
    hidden = (Y == 1) & (np.random.default_rng(0).random(Y.shape) < 0.2)
    model, rows = LogisticMF(rank=4).fit(Y - hidden), hidden.any(1)
    scores = np.where(Y - hidden == 1, -1, model.predict_proba())
    assert model.score(hidden) == pytest.approx(
        metrics.ndcg_score(hidden[rows], scores[rows], k=10)
    )
    for data in (Y, FRAME):
        grid = GridSearchCV(LogisticMF(rank=4), {"reg": [1e-3, 1.0]}, cv=2, error_score="raise")
        assert grid.fit(data).best_params_ == {"reg": 1.0} and grid.best_score_ > 0.5


def test_recall_precision_and_known_columns(model, cli, tmp_path):
    hidden = PAIRS[PAIRS.duplicated("user")].sample(frac=0.2, random_state=0)
    fitted = LogisticMF(rank=4).fit(PAIRS.drop(hidden.index))
    wanted = hidden.groupby("user").item.agg(set)
    lists = fitted.top_k(3, wanted.index)
    hits = np.array([len(w & dict(best).keys()) for w, best in zip(wanted, lists, strict=True)])
    recall = np.mean(hits / wanted.map(len))
    for frame in (hidden, hidden[["item", "user"]]):
        assert fitted.score(frame, k=3, measure="recall") == pytest.approx(recall)
        assert fitted.score(frame, k=3, measure="precision") == pytest.approx(hits.mean() / 3)
        assert fitted.predict_pairs(frame).tolist() == fitted.predict_pairs(hidden.values).tolist()
    PAIRS.drop(hidden.index).to_csv(train := tmp_path / "train.csv", index=False)
    hidden.to_csv(test := tmp_path / "test.csv", index=False)
    out = cli("evaluate", train, "--rank", 4, "--test", test, "-k", 3, "--json")[1]
    assert json.loads(out)["recall"] == pytest.approx(recall)
    assert {len(best) for best in model.top_k(99, keep_known=True)} == {Y.shape[1]}


def test_a_model_in_a_stream_serves_a_new_row_without_jax(model, tmp_path):
    model.save(stream := io.BytesIO())
    assert LogisticMF.load(io.BytesIO(stream.getvalue())).top_k(2) == model.top_k(2)
    (path := tmp_path / "m").write_bytes(stream.getvalue())
    script = (
        "import sys; from iadmmn_jax.cli import main; main(sys.argv[1:]); "
        "assert 'jax' not in sys.modules"
    )
    command = [sys.executable, "-c", script, "top", path, "--liked", "c1", "c2", "--json"]
    served = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    assert served["predictions"][0]["column"] == model.fold_in(["c1", "c2"]).top_k(1)[0][0][0]


@pytest.mark.parametrize(
    "settings", [{}, {"biases": True, "count_power": 0.5, "confidence": "log"}]
)
@pytest.mark.long
def test_a_few_new_rows_fold_in_as_many_do(settings):
    fitted = LogisticMF(rank=4, **settings).fit(FRAME)
    few, many = (fitted.fold_in(FRAME[:count]).predict_proba()[:3] for count in (3, 30))
    np.testing.assert_allclose(few, many, atol=2e-3)


def test_the_model_file_of_version_3_opens():
    stored = LogisticMF.load(FIXTURES / "model-v3.npz")
    swapped = pd.DataFrame({"item": ["x", "z"], "user": ["a", "a"]})
    chances = stored.predict_pairs(swapped)
    assert chances.tolist() == stored.predict_pairs(swapped[["user", "item"]]).tolist()
    # A matrix product may add in another order, which changes the last digit of a float32.
    np.testing.assert_allclose(chances, stored.predict_proba(["a"])[0, [0, 2]], rtol=2.5e-7)
