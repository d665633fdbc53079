"""GPU programs, many devices and many processes."""

import json
import re
import socket

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

import iadmmn_jax as ia
from benchmarks.cases.factorizations import planted
from benchmarks.factorization.engine import peak_bytes
from benchmarks.factorization.scale import by_rows, collectives

from ..cli.test_cli import steps_saved
from ..common import METHODS, RANK, SHAPE, Y, close_to, start, wait_for


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_cuda_programs_make_no_host_call_and_use_full_precision(method):
    def one(Y, x):
        return ia.solve(ia.problems.logistic_mf(Y), x, method=method).x

    def many(Y, key):
        init = lambda key: ia.problems.logistic_mf_start(key, SHAPE, RANK)  # noqa: E731
        return ia.multistart(ia.problems.logistic_mf(Y), init, key, 4, method=method).best.x

    for function, argument in ((one, start()), (many, jax.random.key(0))):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(Y, argument).mlir_module()
        assert "stablehlo.while" in text and not re.search(
            "callback|outfeed|stablehlo.send|lapack", text
        )
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products and all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.parametrize("axes", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.heavy
@pytest.mark.long
def test_rows_stay_sharded(axes):
    m, n, rank = 800, 500, 6
    data, x0 = planted(m, n, 0, 3), ia.problems.logistic_mf_start(jax.random.key(0), (m, n), rank)
    mesh = jax.make_mesh((4,), ("rows",), (axes,), devices=jax.devices("cpu"))
    inputs = by_rows(mesh, data, x0)
    program = jax.jit(fit).lower(*inputs).compile()
    result = program(*inputs)
    assert result.converged and result.y.sharding.shard_shape((m, n)) == (m // 4, n)
    assert result.objective == close_to(fit(data, x0).objective, 1e-3)
    sent = collectives(program.as_text())
    assert {name for name, _ in sent} == {"all-reduce"}
    assert max(count for _, count in sent) <= rank * n + 2 * rank**2 + 20
    assert peak_bytes(fit, *inputs) <= 0.35 * peak_bytes(fit, data, x0)


def fit(data, x0):
    return ia.solve(ia.problems.logistic_mf(data, 2.0, 5.0), x0)


@pytest.mark.parametrize(
    "params",
    [{"distribute": "rows"}, {"distribute": "starts"}, {"distribute": "rows", "negatives": 99}],
)
@pytest.mark.long
def test_the_estimator_on_devices_that_do_not_divide_its_rows(params):
    data, settings = Y[:11], {"rank": 8, "reg": 2.0, "n_starts": 2}
    spread, alone = (ia.LogisticMF(**settings, **more).fit(data) for more in (params, {}))
    assert spread.objective_ == pytest.approx(alone.objective_, rel=1e-4)
    np.testing.assert_allclose(spread.predict_proba(), alone.predict_proba(), atol=0.01)


@pytest.fixture
def pair(launch):
    def start_both(*commands):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{free.getsockname()[1]}"
        return [
            launch(*c, "--distribute", f"{address},2,{rank}") for rank, c in enumerate(commands)
        ]

    return start_both


@pytest.mark.long
def test_two_processes_fit_one_model_and_survive_a_kill(pair, tmp_path):
    data, out = planted(41, 30, 0, 2), tmp_path / "m.npz"
    np.save(tmp_path / "data.npy", data)
    fit = ["fit", tmp_path / "data.npy", "--rank", 12, "--reg", 2, "--tol", 0, "--max-steps", 1500]
    fit += ["--out", out, "--resume", "--json"]
    saved = 0
    for victim in (1, 0):
        processes = pair(fit, fit)
        wait_for(lambda saved=saved: steps_saved(tmp_path / "m.npz.checkpoint") > saved)
        processes[victim].kill()
        err = processes[1 - victim].communicate(timeout=90)[1]
        # Without process 0, JAX's own watchdog may be the first to notice.
        assert re.search("lost contact with another process|another task died", err)
        assert processes[1 - victim].returncode != 0
        assert "Traceback" not in err and not out.exists()
        saved = steps_saved(tmp_path / "m.npz.checkpoint")

    writer, other = (process.communicate(timeout=300)[0] for process in pair(fit, fit))
    alone = ia.LogisticMF(12, reg=2.0).fit(data)
    assert (
        json.loads(writer)["objective"] == pytest.approx(alone.objective_, rel=1e-3) and not other
    )
    np.testing.assert_allclose(
        ia.LogisticMF.load(out).predict_proba(), alone.predict_proba(), atol=0.02
    )


@pytest.mark.parametrize(("rows", "rank", "cause"), [(11, 2, "shape"), (12, 3, "--rank")])
@pytest.mark.long
def test_processes_that_disagree_say_so(pair, tmp_path, rows, rank, cause):
    np.save(tmp_path / "a.npy", Y)
    np.save(tmp_path / "b.npy", Y[:rows])
    for process in pair(
        ["fit", tmp_path / "a.npy", "--rank", 2], ["fit", tmp_path / "b.npy", "--rank", rank]
    ):
        err = process.communicate(timeout=120)[1]
        assert process.returncode == 1 and f"the processes disagree on {cause}" in err
