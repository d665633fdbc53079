"""`LogisticMF.auto`."""

import json

import numpy as np
import pytest
from sklearn.base import clone

from benchmarks.cases.factorizations import ratings
from iadmmn_jax import LogisticMF
from iadmmn_jax.lmf.fitting._task import Task
from iadmmn_jax.lmf.selection import _auto, _metrics, _sample, _trials
from iadmmn_jax.lmf.storage import _archive, _checkpoint

from ..common import FIXTURES

ALL = ratings(150, 200, seed=3, density=0.2, rank=3)
HIDDEN = ALL & (np.random.default_rng(0).random(ALL.shape) < 0.2)
TRAIN = ALL & ~HIDDEN


def ndcg(scores):
    rows = HIDDEN.any(1)
    return _metrics.gains(np.where(TRAIN, -np.inf, scores)[rows], HIDDEN[rows].nonzero(), 10).mean()


@pytest.mark.heavy
@pytest.mark.long
def test_auto_beats_the_defaults_and_keeps_its_choice(cli, tmp_path):
    np.save(tmp_path / "Y.npy", TRAIN)
    code, out, err = cli("fit", tmp_path / "Y.npy", "--auto", "--out", tmp_path / "m", "--json")
    model, default = LogisticMF.load(tmp_path / "m"), LogisticMF().fit(TRAIN)
    assert code == 0 and f"reg={model.settings_['reg']}" in err
    assert json.loads(out)["settings"].items() <= model.settings_.items()
    assert model.get_params() == LogisticMF.auto().get_params() == clone(model).get_params()
    rivals = default.predict_proba(), np.broadcast_to(TRAIN.sum(0), ALL.shape)
    assert ndcg(model.predict_proba()) > 1.2 * max(map(ndcg, rivals))
    assert "--auto" in cli("fit", tmp_path / "Y.npy")[2]


@pytest.mark.heavy
@pytest.mark.long
def test_given_settings_stay_and_an_interrupted_search_resumes(tmp_path, monkeypatch):
    model, computed, compute = LogisticMF.auto(rank=8, c=2.0), [], _trials.Trials._compute
    whole = clone(model).fit(TRAIN)
    assert (whole.settings_["rank"], whole.settings_["c"]) == (8, 2.0)

    def interrupted(self, number, *rest):
        computed.append(number)
        if len(computed) in (3, 6):
            raise KeyboardInterrupt
        compute(self, number, *rest)

    monkeypatch.setattr(_trials.Trials, "_compute", interrupted)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            model.fit(TRAIN, checkpoint=tmp_path / "saved", resume=True)
    model.fit(TRAIN, checkpoint=tmp_path / "saved", resume=True)
    assert computed[:7] == [0, 1, 2, 2, 3, 4, 4] and model.settings_ == whole.settings_
    np.testing.assert_array_equal(model.U_, whole.U_)


@pytest.mark.long
def test_a_large_table_is_searched_on_a_sample(monkeypatch, capsys):
    for name, value in (("_WHOLE", 10_000), ("_CELLS", 10_000), ("_LEAST_SIDE", 10)):
        monkeypatch.setattr(_sample, name, value)
    model = LogisticMF.auto(rank=8, c=2.0).fit(TRAIN)
    assert "of a 86 by 116 sample" in capsys.readouterr().err
    assert ndcg(model.predict_proba()) > 1.2 * ndcg(np.broadcast_to(TRAIN.sum(0), ALL.shape))


def test_a_sample_keeps_the_ones_of_its_rows_and_columns(monkeypatch):
    """Rows and columns drawn by lot would keep a quarter of theirs."""
    for name, value in (("_WHOLE", 0), ("_CELLS", 500**2), ("_LEAST_SIDE", 10)):
        monkeypatch.setattr(_sample, name, value)
    rng = np.random.default_rng(0)
    towns = rng.integers(0, 20, (2, 2000))
    Y = rng.random((2000, 2000)) < np.where(towns[0][:, None] == towns[1], 0.1, 2e-4)
    part = _sample.sample_of(Task.of(LogisticMF().get_params(), Y, None, None, None)).table
    assert part.shape == (500, 500) and len(part.values) / 500 > 0.7 * Y.sum(1).mean()


def test_too_few_ones_keep_the_defaults(capsys):
    model = LogisticMF.auto(rank=2).fit(np.eye(3))
    assert model.settings_ == LogisticMF(rank=2).get_params()
    assert "too few ones" in capsys.readouterr().err


@pytest.mark.heavy
def test_the_stored_formats_of_version_2_open(tmp_path):
    loaded = LogisticMF.load(FIXTURES / "model-v2.npz")
    assert (loaded.reg, loaded.rank, loaded.settings_["biases"]) == ("auto", 8, True)
    assert ndcg(loaded.predict_proba()) > 1.2 * ndcg(np.broadcast_to(TRAIN.sum(0), ALL.shape))
    (path := tmp_path / "saved").write_bytes((FIXTURES / "checkpoint-v2.npz").read_bytes())
    before = _archive.read(path, _checkpoint.KIND, 2)[0]["trials"]
    LogisticMF.auto(rank=8, c=2.0).fit(TRAIN, checkpoint=path, resume=True)
    after = _archive.read(path, _checkpoint.KIND, _checkpoint.VERSION)[0]["trials"]
    assert len(after) > len(before) == 2 and after[:2] == before


@pytest.mark.long
def test_a_search_of_version_2_begins_again_on_a_table_that_is_now_sampled(tmp_path, monkeypatch):
    monkeypatch.setattr(_sample, "_WHOLE", 0)
    monkeypatch.setattr(_sample, "_shape", lambda m, n: (m - 10, n))
    (path := tmp_path / "saved").write_bytes((FIXTURES / "checkpoint-v2.npz").read_bytes())
    resumed = LogisticMF.auto(rank=8, c=2.0).fit(TRAIN, checkpoint=path, resume=True)
    assert resumed.objective_ == LogisticMF.auto(rank=8, c=2.0).fit(TRAIN).objective_


@pytest.mark.parametrize("version", [3, 4])
def test_a_checkpoint_that_ran_out_of_time_goes_on(version, tmp_path, capsys):
    (path := tmp_path / "saved").write_bytes((FIXTURES / f"checkpoint-v{version}.npz").read_bytes())
    model = LogisticMF.auto(rank=8, c=2.0).fit(TRAIN, checkpoint=path, resume=True)
    assert "the best of 3 trials" in capsys.readouterr().err and model.status_ == 0


@pytest.mark.long
def test_with_missing_entries_a_search_must_also_win_on_masked_folds(monkeypatch):
    mask, precisions = np.random.default_rng(0).random(ALL.shape) < 0.9, []
    masked = _auto.Search._masked_precisions
    monkeypatch.setattr(
        _auto.Search,
        "_masked_precisions",
        lambda *inputs: precisions.append(masked(*inputs)) or precisions[-1],
    )
    model = LogisticMF.auto(rank=8, c=2.0, biases=True).fit(TRAIN, mask)
    assert precisions[0].mean() > precisions[1].mean() and model.settings_["reg"] > 1
