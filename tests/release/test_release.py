"""What programs and files from each release rely on. Their records are never rewritten."""

import json
import pickle

import numpy as np
import pytest

import iadmmn_jax as ia

from ..common import FIXTURES
from . import runs
from .surface import surface

COMMITS = "9fe055e", "e459989", "ecdea6d"
RELEASES = {c: json.loads((FIXTURES / f"interface-{c}.json").read_text()) for c in COMMITS}
TODAY = surface()
each_release = pytest.mark.parametrize("released", RELEASES.values(), ids=COMMITS)


@pytest.mark.parametrize(
    ("commit", "name"), [(c, name) for c in COMMITS for name in RELEASES[c]["signatures"]]
)
def test_every_call_keeps_its_meaning(commit, name):
    old, new = RELEASES[commit]["signatures"][name], TODAY["signatures"][name]
    now = {parameter: (at, kind, default) for at, (parameter, kind, default) in enumerate(new)}
    for position, (parameter, kind, default) in enumerate(old):
        at, kind_now, default_now = now.pop(parameter)
        assert default in ("required", default_now), parameter
        assert kind == "KEYWORD_ONLY" or (at, kind_now) == (position, kind), parameter
    added = [p for p, (_, kind, default) in now.items() if default == "required"]
    assert not added


@each_release
def test_every_name_and_status_remains(released):
    for owner, names in released["attributes"].items():
        assert set(names) <= set(TODAY["attributes"][owner]), owner
    assert released["statuses"].items() <= TODAY["statuses"].items()


@each_release
def test_every_flag_remains(released):
    for flag, old in released["flags"].items():
        new = TODAY["flags"][flag]
        assert (old["nargs"], old["default"]) == (new["nargs"], new["default"]), flag
        assert set(old["choices"]) <= set(new["choices"]), flag


@pytest.mark.parametrize("name", runs.CASES)
@pytest.mark.long
def test_the_published_iterates_stay(name, x64):
    recorded = np.load(FIXTURES / "published-9fe055e.npz")[name]
    # An inner solver's stopping test turns rounding into a slightly different last step.
    inner = name in ("nonlinear-surrogate", "nonlinear-exact_penalty") or "exact" in name
    np.testing.assert_allclose(runs.run(name), recorded, rtol=0, atol=1e-7 if inner else 1e-11)


@pytest.mark.parametrize("commit", COMMITS)
def test_pickled_estimators_load(commit):
    unfitted, fitted, probabilities = pickle.loads(
        (FIXTURES / f"estimators-{commit}.pkl").read_bytes()
    )
    np.testing.assert_allclose(fitted.predict_proba(), probabilities, rtol=1e-6)
    assert fitted.status_ is ia.Status.CONVERGED and fitted.top_k(1, ["r0"])[0]
    assert fitted.fold_in(np.eye(2, 5)).predict_proba().shape == (2, 5)
    assert unfitted.get_params() == ia.LogisticMF(2, 3.0, biases=True).get_params()
    assert unfitted.fit(np.eye(6, 5)).status_ is ia.Status.CONVERGED
