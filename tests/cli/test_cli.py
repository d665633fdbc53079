"""The `iadmmn` command."""

import csv
import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from benchmarks.cases.factorizations import planted
from iadmmn_jax import LogisticMF
from iadmmn_jax.cli._output import as_csv
from iadmmn_jax.lmf.storage import _archive, _checkpoint

from ..common import wait_for
from ..lmf.test_estimator import FIXTURES, FRAME, SIMILAR


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("data.csv")
    for name, labels, values in zip(("rows", "columns"), FRAME.axes, SIMILAR, strict=True):
        pd.DataFrame(values, labels, labels).to_csv(f"{name}.csv")
    return tmp_path


@pytest.mark.heavy
def test_demo(cli):
    code, out, _ = cli("demo", "--starts", 2, "--json")
    facts = json.loads(out)
    assert code == 0 and facts["converged"] and facts["objective"] == min(facts["objectives"])


def test_fit_then_top_then_evaluate(cli, folder):
    data = [
        "data.csv",
        "--rank",
        4,
        "--row-similarity",
        "rows.csv",
        "--col-similarity",
        "columns.csv",
    ]
    code, out, _ = cli("fit", *data, "--starts", 2, "--out", "m.npz", "--plot", "p.png", "--json")
    model = LogisticMF.load("m.npz")
    assert code == 0 and json.loads(out)["objective"] == model.objective_
    assert (folder / "p.png").read_bytes()[1:4] == b"PNG" and not list(folder.glob("*.checkpoint"))
    assert f"{model.objective_:.7g}" in cli("fit", *data, "--starts", 2)[1]

    best = [label for label, _ in model.top_k(3, ["r2"])[0]]
    top = ["top", "m.npz", "-k", 3, "--row", "r2"]
    assert [row["column"] for row in json.loads(cli(*top, "--json")[1])["predictions"]] == best
    assert [row[2] for row in csv.reader(cli(*top, "--format", "csv")[1].splitlines())][1:] == best
    assert [line.split()[2] for line in cli(*top)[1].splitlines()[1:]] == best

    scores = json.loads(cli("evaluate", *data, "--folds", 3, "--reg", 300, 1, "--json")[1])
    assert scores["reg"] == 1 and scores["auc"] > 0.85 and len(scores["settings"]) == 2


def test_labels_stay_text_in_a_spreadsheet():
    risky = ["=1+1", "+a", "-b", "@c", "007", "1e5", "1.10", "3/4", "SEPT2", "TRUE", "2024-01-02"]
    safe = ["hsa2099", "D00040", "42", "NA", "Marketing 2"]
    cells = next(csv.reader(as_csv([], [risky + safe]).splitlines()[1:]))
    assert cells == [f"'{label}" for label in risky] + safe


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv"], "absent.csv: no such file"),
        (["fit", "rows.csv"], "rows.csv, line 2, column 2: the value 0.9"),
        (["fit", "data.csv", "--rank", 0], "--rank must be"),
        (["fit", "data.csv", "--starts", 0], "--starts must be"),
        (["fit", "data.csv", "--row-similarity", "columns.csv"], "columns.csv has no label 'r0'"),
        (["fit", "data.csv", "--out", "no/m.npz"], "no/m.npz: cannot be written"),
        (["fit", "data.csv", "--out", "data.csv"], "also reads"),
        (["fit", "data.csv", "--resume"], "--resume needs"),
        (["fit", "data.csv", "--device", "tpu"], "--device tpu"),
        (["top", "data.csv"], "data.csv: truncated, damaged, or not"),
        (["top", FIXTURES / "model-v1.npz", "--row", "07"], "model-v1.npz: .* no label '07'.* 007"),
        (["evaluate", "data.csv", "--over", "rows", "--folds", 31], "only 30"),
    ],
)
def test_errors_are_one_line_and_change_no_file(cli, folder, arguments, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, out, err = cli(*arguments)
    assert (
        code == 1 and not out and err.count("\n") == 1 and pd.Series(err).str.contains(message)[0]
    )
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def steps_saved(path):
    if not path.exists():
        return 0
    starts = _archive.read(path, _checkpoint.KIND, _checkpoint.VERSION)[0]["starts"]
    return sum(start["curve"][-1][0] for start in starts if start["curve"])


@pytest.mark.long
def test_a_fit_resumes_to_the_same_model_after_ctrl_c_and_a_kill(cli, launch, folder):
    np.save("big.npy", planted(150, 150, 0))
    fit = ["fit", "big.npy", "--rank", 8, "--starts", 3, "--tol", 0, "--max-steps", 12_000, "--out"]
    checkpoint, saved = folder / "m.npz.checkpoint", 0
    for stop, code in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        process = launch(*fit, "m.npz", "--resume")
        wait_for(lambda saved=saved: steps_saved(checkpoint) > saved)
        process.send_signal(stop)
        err = process.communicate(timeout=60)[1]
        assert (
            process.returncode == code
            and "Traceback" not in err
            and not (folder / "m.npz").exists()
        )
        saved = steps_saved(checkpoint)
    partial = LogisticMF.load("m.npz.partial")
    assert (
        launch(*fit, "m.npz", "--resume").wait(300) == 0
        and launch(*fit, "whole.npz").wait(300) == 0
    )
    resumed, whole = LogisticMF.load("m.npz"), LogisticMF.load("whole.npz")
    assert partial.U_.shape == whole.U_.shape and not (folder / "m.npz.partial").exists()
    np.testing.assert_array_equal(resumed.U_, whole.U_)
    np.testing.assert_array_equal(resumed.curves_, whole.curves_)


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("main(['fit', '--help'])", {"jax", "numpy"}),
        ("main(['fit', '--rank'])", {"jax", "numpy"}),
        (f"assert main(['top', {str(FIXTURES / 'model-v1.npz')!r}]) == 0", {"jax"}),
        ("from iadmmn_jax import solve, multistart, problems, prox", {"pandas"}),
    ],
)
def test_nothing_heavy_is_imported_before_it_is_needed(code, absent):
    script = f"""if True:
        import contextlib, sys
        from iadmmn_jax.cli import main
        with contextlib.suppress(SystemExit):
            {code}
        sys.exit(sorted({absent} & set(sys.modules)) or 0)
    """
    subprocess.run([sys.executable, "-c", script], check=True)
