"""`LogisticMF`."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit
from sklearn import metrics
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from benchmarks.cases.factorizations import drug_target
from iadmmn_jax import LogisticMF
from iadmmn_jax.lmf.selection import _metrics
from iadmmn_jax.lmf.storage import _archive, _checkpoint

from ..common import FIXTURES, logistic

GROUPS = np.arange(30) % 3, np.arange(24) % 3
SAME = GROUPS[0][:, None] == GROUPS[1]
RNG = np.random.default_rng(0)
Y = (RNG.random(SAME.shape) < np.where(SAME, 0.75, 0.02)).astype(float)
MASK = RNG.random(Y.shape) < 0.85
FRAME = pd.DataFrame(Y, [f"r{i}" for i in range(30)], [f"c{j}" for j in range(24)])
SIMILAR = [0.1 + 0.8 * (group[:, None] == group) for group in GROUPS]


def model(**params):
    return LogisticMF(**{"rank": 4, **params})


def test_planted_clusters_are_recovered_and_the_seed_decides():
    fitted = model(rank=3, n_starts=2).fit(Y)
    assert metrics.roc_auc_score(SAME[Y == 0], fitted.predict_proba()[Y == 0]) > 0.97
    assert fitted.objective_ == pytest.approx(logistic(fitted.U_, fitted.V_, Y, 5, 1)[0], rel=1e-5)
    assert fitted.objective_ == min(curve[-1, 1] for curve in fitted.curves_)
    np.testing.assert_array_equal(fitted.U_, model(rank=3, n_starts=2).fit(Y).U_)
    assert not np.allclose(fitted.U_, model(rank=3, n_starts=2, seed=1).fit(Y).U_)


def test_scikit_learn_conventions():
    fitted = model(c=2).fit(Y)
    check_is_fitted(fitted)
    copy = clone(fitted)
    assert copy.get_params() == fitted.get_params() and not hasattr(copy, "U_")
    assert copy.set_params(rank=7).rank == 7
    with pytest.raises(ValueError, match="not fitted"):
        copy.predict_proba()
    with pytest.raises(ValueError, match="'colour'"):
        copy.set_params(colour=1)


def test_every_container_gives_the_same_fit():
    expected = model().fit(Y).predict_proba()
    for data in (
        jnp.asarray(Y),
        sparse.csr_array(Y),
        sparse.coo_matrix(Y),
        Y > 0,
        FRAME.astype("Int8"),
    ):
        np.testing.assert_array_equal(model().fit(data).predict_proba(), expected)
    labelled = model().fit(FRAME).predict_proba(["r3"], frame=True)
    assert labelled.loc["r3", "c5"] == pytest.approx(expected[3, 5], rel=1e-5)


def test_missing_entries_are_left_out():
    fitted = model().fit(Y, MASK)
    assert fitted.objective_ == pytest.approx(
        logistic(fitted.U_, fitted.V_, Y, 5, 1, MASK)[0], 1e-5
    )
    shuffled = pd.DataFrame(MASK, FRAME.index, FRAME.columns).iloc[::-1]
    for given_as in [(np.where(MASK, Y, np.nan),), (np.where(MASK, Y, 7), MASK), (FRAME, shuffled)]:
        np.testing.assert_array_equal(
            model().fit(*given_as).predict_proba(), fitted.predict_proba()
        )


def test_top_k_has_no_known_positive_and_no_padding():
    data = Y.copy()
    data[0], data[1, 2:], data[1, :2] = 1, 1, 0
    fitted = model().fit(data)
    lists, probabilities = fitted.top_k(5), fitted.predict_proba()
    assert [len(best) for best in lists[:3]] == [0, 2, 5]
    for row, best in enumerate(lists):
        assert not any(data[row, column] for column, _ in best)
        assert [p for _, p in best] == sorted(probabilities[row, data[row] == 0], reverse=True)[:5]


def test_a_rank_above_the_size_with_an_empty_row_and_column():
    data = np.eye(4, 5)
    data[3] = 0
    probabilities = LogisticMF(rank=9, reg=0.1).fit(data).predict_proba()
    np.testing.assert_array_equal(probabilities > 0.5, data)


@pytest.mark.long
def test_biases_fit_popularity_and_new_rows_fold_in():
    fitted = model(biases=True).fit(FRAME)
    logits = fitted.U_ @ fitted.V_ + fitted.row_bias_[:, None] + fitted.col_bias_
    np.testing.assert_allclose(expit(logits), fitted.predict_proba(), atol=1e-5)
    slope = (1 + 4 * Y) * expit(logits) - 5 * Y
    np.testing.assert_allclose(slope.sum(0), -fitted.col_bias_, atol=0.01)
    folded = fitted.fold_in(FRAME.iloc[:6, ::-1])
    np.testing.assert_allclose(folded.predict_proba(), fitted.predict_proba()[:6], atol=0.01)
    assert folded.row_labels_ == list(FRAME.index[:6]) and len(fitted.U_) == 30


@pytest.mark.long
def test_the_graph_term_is_the_laplacian_form():
    similarity = np.random.default_rng(0).random((30, 30))
    fitted = model(row_smoothing=2.0).fit(Y, None, similarity, SIMILAR[1] * 0)
    links = np.zeros((30, 30))
    for i, row in enumerate(similarity * (1 - np.eye(30))):
        for place, j in enumerate(np.argsort(-row)[:5]):
            links[i, j] = row[j] * 0.7**place
    laplacian = (np.diag(links.sum(0) + links.sum(1)) - links - links.T) / 2
    expected = logistic(fitted.U_, fitted.V_, Y, 5, 1)[0] + np.trace(
        fitted.U_.T @ laplacian @ fitted.U_
    )
    assert fitted.objective_ == pytest.approx(expected, rel=1e-5)


@pytest.mark.long
def test_similarities_predict_unseen_rows_and_match_by_label():
    data, similar = FRAME.copy(), SIMILAR[0] + np.random.default_rng(0).random((30, 30)) / 20
    data.iloc[:2], similar[1] = np.nan, 0  # row 1 has no neighbour at all
    labelled = pd.DataFrame(similar, FRAME.index, FRAME.index)
    fitted = model().fit(data, None, labelled.iloc[::-1, np.roll(range(30), 4)], SIMILAR[1])
    probabilities = fitted.predict_proba()
    np.testing.assert_array_equal(
        probabilities, model().fit(data, None, similar, SIMILAR[1]).predict_proba()
    )
    assert (
        np.isfinite(probabilities).all() and metrics.roc_auc_score(SAME[0], probabilities[0]) == 1
    )
    new = fitted.fold_in(np.full((1, 24), np.nan), similarity=SIMILAR[0][2:3])
    assert metrics.roc_auc_score(SAME[2], new.predict_proba()[0]) == 1
    with pytest.raises(ValueError, match="row_similarity has no label 'r0'"):
        model().fit(data, row_similarity=labelled.iloc[1:, 1:])


def test_a_row_with_no_observed_one_is_lifted_only_where_such_rows_are_rare():
    lone = np.eye(30, 24)[np.arange(30) % 24]
    hidden = np.ones(Y.shape, bool)
    hidden[0, :3] = False
    assert model().fit(lone, hidden).row_bias_[0] > 1
    lone[1:] = Y[1:] * (np.arange(1, 30) > 15)[:, None]
    assert model().fit(lone, hidden).row_bias_[0] == 0


@pytest.mark.long
def test_sampled_negatives():
    everything = model(negatives=100).fit(sparse.csr_array(Y))
    assert everything.objective_ == pytest.approx(model().fit(Y).objective_, rel=0.01)
    assert everything.objective_ == pytest.approx(
        logistic(everything.U_, everything.V_, Y, 5, 1)[0], 1e-5
    )


@given(st.integers(0, 999))
def test_metrics_match_scikit_learn_with_ties(seed):
    rng = np.random.default_rng(seed)
    truth, scores = rng.random((4, 15)) < 0.3, rng.integers(6, size=(4, 15)) / 1
    truth[:, 0], truth[:, 1] = True, False
    flat = truth.ravel(), scores.ravel()
    found = _metrics.precision_and_auc(scores[truth], np.array_split(scores[~truth], 3))
    expected = metrics.average_precision_score(*flat), metrics.roc_auc_score(*flat)
    assert found == pytest.approx(expected)
    ties_lost = scores - 0.5 * truth + 0.1 * rng.random(truth.shape)
    gains = _metrics.gains(ties_lost.copy(), truth.nonzero(), 5)
    assert gains.mean() == pytest.approx(metrics.ndcg_score(truth, ties_lost, k=5))
    assert not _metrics.gains(np.zeros(truth.shape), truth.nonzero(), 5).any()


@pytest.mark.long
def test_evaluation_finds_the_better_setting_and_does_not_leak():
    def evaluate(data, **plan):
        return model().evaluate(data, None, *SIMILAR, folds=3, reg=[1.0, 300.0], **plan)

    scores = evaluate(Y)
    assert scores.reg[0] == 1.0 and scores.auc[0] > 0.85
    assert evaluate(Y, over="rows").auc[0] > 0.8 and evaluate(Y, over="columns").auc[0] > 0.8
    assert evaluate(np.random.default_rng(1).random(Y.shape) < 0.3).auc.max() < 0.6


@pytest.mark.parametrize(("name", "theirs", "repeats"), [("nr", 0.734, 5), ("gpcr", 0.712, 1)])
@pytest.mark.heavy
@pytest.mark.long
def test_defaults_beat_nrlmf(shared, name, theirs, repeats):
    similarities = [drug_target(name, part) for part in ("simmat_dg", "simmat_dc")]
    scores = LogisticMF().evaluate(drug_target(name), None, *similarities, repeats=repeats)
    assert scores.average_precision[0] >= theirs + 0.02


def test_a_saved_model_comes_back_whole(tmp_path):
    data = FRAME.set_axis(pd.MultiIndex.from_product([["a", "b"], range(15)]))
    fitted = model(reg=(1, 2)).fit(data, MASK)
    fitted.save(tmp_path / "model")
    loaded = LogisticMF.load(tmp_path / "model")
    assert loaded.get_params() == fitted.get_params() and loaded.row_labels_ == fitted.row_labels_
    assert loaded.top_k(30) == fitted.top_k(30) and loaded.objective_ == fitted.objective_


def test_the_stored_formats_of_version_1_open(tmp_path):
    loaded = LogisticMF.load(FIXTURES / "model-v1.npz")
    assert loaded.row_labels_ == ["007", "NA", "c"] and loaded.biases
    assert loaded.top_k(1, ["NA"]) == [[("x", pytest.approx(0.311963, abs=1e-5))]]
    (tmp_path / "saved").write_bytes((FIXTURES / "checkpoint-v1.npz").read_bytes())
    resumed = model(rank=2, n_starts=2).fit(np.eye(3), checkpoint=tmp_path / "saved", resume=True)
    stored = _archive.read(FIXTURES / "checkpoint-v1.npz", _checkpoint.KIND, 1)[0]["starts"]
    assert resumed.curves_[0].tolist() == stored[0]["curve"] and stored[1]["status"] is None


def test_damaged_and_newer_files_are_refused(tmp_path):
    path, content = tmp_path / "m.npz", (FIXTURES / "model-v1.npz").read_bytes()
    for length in (0, 3, 100, len(content) - 30):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"m\.npz: truncated"):
            LogisticMF.load(path)
    _archive.write(path, "iadmmn model", 4, {}, {})
    with pytest.raises(ValueError, match=r"version 4.*upgrade"):
        LogisticMF.load(path)


def test_a_kill_during_a_save_leaves_the_old_file(tmp_path):
    path, content = tmp_path / "m.npz", (FIXTURES / "model-v1.npz").read_bytes()
    path.write_bytes(content)
    script = (
        "import os, sys, numpy, iadmmn_jax\n"
        "model = iadmmn_jax.LogisticMF.load(sys.argv[1])\n"
        "numpy.savez = lambda f, **_: (f.write(b'PK'), f.flush(), os.kill(os.getpid(), 9))\n"
        "model.save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -9
    assert path.read_bytes() == content


def test_a_checkpoint_of_another_fit_is_refused(tmp_path):
    model().fit(Y, checkpoint=tmp_path / "saved")
    for estimator, data, cause in (
        (model(c=2.0), Y, "its c is 5"),
        (model(), Y[::-1], "its data is"),
    ):
        with pytest.raises(ValueError, match=cause):
            estimator.fit(data, checkpoint=tmp_path / "saved", resume=True)


@pytest.mark.parametrize(
    ("params", "data", "message"),
    [
        ({"rank": 0}, Y, "rank"),
        ({"reg": -1}, Y, "reg"),
        ({"distribute": "everywhere"}, Y, "distribute"),
        ({}, Y * 2, "Y, row 1, column 1: the value 2 is not 0 or 1; .*confidence.*threshold"),
        ({}, Y[0], "matrix"),
        ({}, Y * np.nan, "no observed entry"),
        ({}, FRAME.rename({"r1": "r0"}), "'r0' is repeated"),
        ({"rank": 10**4}, sparse.eye_array(10**6), r"needs about .* GiB .*lower the rank"),
        ({"confidence": "cubic"}, Y, "confidence"),
        ({"confidence": "log"}, -Y, "row 1, column 1: the count -1 is negative"),
        ({"count_power": -1}, Y, "count_power"),
        ({"reg": "auto", "negatives": 5}, Y, "leave out negatives"),
    ],
)
def test_bad_input(params, data, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        model(**params).fit(data)
