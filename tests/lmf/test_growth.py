"""`partial_fit`, and fits that end early."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from iadmmn_jax import LogisticMF, Status
from iadmmn_jax.lmf._growth import joined
from iadmmn_jax.lmf._inputs import as_interactions
from iadmmn_jax.lmf.fitting._deadline import Deadline
from iadmmn_jax.lmf.selection import _trials

from ..common import FIXTURES
from .test_auto import ALL, TRAIN, ndcg

SETTINGS = {"rank": 8, "c": 2.0, "reg": 6.0, "biases": True, "count_power": 0.5}
POPULARITY = ndcg(np.broadcast_to(TRAIN.sum(0), ALL.shape))


def pairs(Y):
    rows, columns = Y.nonzero()
    return pd.DataFrame({"user": [f"u{i}" for i in rows], "item": [f"i{j}" for j in columns]})


@pytest.mark.long
def test_new_ones_rows_and_columns_rank_like_a_refit():
    early = TRAIN & (np.random.default_rng(1).random(TRAIN.shape) < 0.9)
    early[135:] = early[:, 180:] = False
    model = LogisticMF(**SETTINGS).fit(pairs(early))
    before = model.row_labels_
    model.partial_fit(pairs(TRAIN & ~early)[["item", "user"]])
    assert model.row_labels_[: len(before)] == before and model.status_ is Status.CONVERGED
    whole = LogisticMF(**SETTINGS).fit(pairs(TRAIN))
    assert model.n_iter_ < whole.n_iter_ / 3 and model.settings_ == whole.settings_
    hidden = pairs(ALL & ~TRAIN)
    assert model.score(hidden) > 0.98 * whole.score(hidden)
    assert not {item for item, _ in model.top_k(200, ["u149"])[0]} & set(pairs(TRAIN[149:]).item)


@given(seed=st.integers(0, 999), more=st.tuples(st.integers(0, 3), st.integers(0, 3)))
def test_a_joined_table_has_the_ones_of_both_and_the_new_gaps(seed, more):
    old = LogisticMF.load(FIXTURES / "model-v2.npz")._fitted
    new = np.random.default_rng(seed).choice([0, 1, np.nan], np.add(old.known.shape, more))
    known = np.pad(old.known.toarray(), [(0, k) for k in more])
    expected = np.where(known, 1, np.nan_to_num(new, nan=-1))
    np.testing.assert_array_equal(joined(old, as_interactions(new)).dense(), expected)


def test_a_smaller_table_without_labels_is_refused_and_the_model_stays():
    model = LogisticMF.load(FIXTURES / "model-v2.npz")
    before = model.U_
    with pytest.raises(ValueError, match="Y has 9 rows without labels, and the model has 150"):
        model.partial_fit(sparse.csr_array(TRAIN[:9]))
    assert model.U_ is before


def test_max_time_ends_the_search_and_the_fit_which_then_resumes(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="max_time"):
        LogisticMF().fit(TRAIN, max_time=-1)
    model, looks = LogisticMF.auto(rank=8, c=2.0), []
    with monkeypatch.context() as patch, pytest.warns(match="reached max_time"):
        patch.setattr(Deadline, "passed", lambda *_: looks.append(0) or len(looks) > 2)
        model.fit(TRAIN, checkpoint=tmp_path / "saved", max_time=1)
    assert model.status_ is Status.MAX_STEPS and ndcg(model.predict_proba()) > 1.2 * POPULARITY
    settings, objective = model.settings_, model.objective_
    model.fit(TRAIN, checkpoint=tmp_path / "saved", resume=True)
    assert model.status_ is Status.CONVERGED
    assert model.settings_ == settings and model.objective_ < objective


def test_the_command_keeps_its_checkpoint_when_the_time_is_up(cli, tmp_path):
    np.save(tmp_path / "Y.npy", TRAIN)
    fit = "fit", tmp_path / "Y.npy", "--auto", "--rank", 8, "--out", tmp_path / "m"
    code, _, err = cli(*fit, "--max-time", 1e-9)
    assert code == 0 and "best of 1 trials" in err and (tmp_path / "m.checkpoint").exists()
    assert LogisticMF.load(tmp_path / "m").status_ is Status.MAX_STEPS


def test_ctrl_c_in_the_search_leaves_the_best_trial(tmp_path, monkeypatch):
    model, compute = LogisticMF.auto(rank=8, c=2.0), _trials.Trials._compute

    def interrupted(self, number, *rest):
        if number == 3:
            raise KeyboardInterrupt
        compute(self, number, *rest)

    monkeypatch.setattr(_trials.Trials, "_compute", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.fit(TRAIN)
    model.save(tmp_path / "m")
    loaded = LogisticMF.load(tmp_path / "m")
    assert loaded.status_ is Status.MAX_STEPS and ndcg(loaded.predict_proba()) > 1.2 * POPULARITY
