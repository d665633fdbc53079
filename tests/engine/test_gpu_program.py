"""The steps that a GPU takes: their answers on a CPU, and their counts for an A100."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iadmmn_jax as ia
from benchmarks.gpu import compiler, counts, model
from iadmmn_jax.methods.adaptive.alternating import _sweeps

P = ia.problems
RNG = np.random.default_rng(0)
LOGITS = RNG.normal(size=(70, 3)) @ RNG.normal(size=(3, 60)) / 2 + RNG.normal(size=(70, 1))
COUNTS, LABELS = RNG.poisson(np.exp(LOGITS)), RNG.logistic(size=LOGITS.shape) < LOGITS


def _logistic():
    return P.logistic_mf(LABELS, reg=2.0), P.logistic_mf_start(jax.random.key(0), LABELS.shape, 40)


def _poisson():
    start = P.low_rank_start(jax.random.key(0), COUNTS, 20, "poisson")
    return P.low_rank(COUNTS, "poisson", reg=8), start


@pytest.mark.long
@pytest.mark.parametrize("case", [_logistic, _poisson])
def test_the_full_steps_for_a_gpu_follow_those_for_a_cpu(case, become_a_gpu, monkeypatch):
    def results():
        problem, x0 = case()
        return [ia.solve(problem, x0, max_steps=steps) for steps in (4, 15, 1000)]

    expected = results()
    monkeypatch.setattr(_sweeps, "short_type", lambda _: None)
    become_a_gpu()
    for ours, theirs in zip(found := results(), expected, strict=True):
        assert ours.objective == pytest.approx(float(theirs.objective), rel=1e-4)
    assert found[1].steps == 15 and found[2].converged and found[2].form == "alternating"


def test_the_sweeps_are_in_short_floats_and_the_end_in_full(become_a_gpu):
    problem, x0 = _logistic()
    early, expected = (ia.solve(problem, x0, max_steps=steps) for steps in (7, 1000))
    become_a_gpu()
    first, last = (ia.solve(problem, x0, max_steps=steps) for steps in (7, 1000))
    types = [result.state._iterate.sweeps.split.target.dtype for result in (early, first)]
    assert types == [jnp.float32, jnp.bfloat16]
    assert 1e-4 < jnp.abs(first.y - early.y).max() < 0.1
    assert last.converged and last.steps <= expected.steps + 12
    assert last.objective == pytest.approx(float(expected.objective), rel=1e-6)


@pytest.mark.long
def test_data_whose_signal_the_short_type_would_lose_is_fitted_in_full(become_a_gpu):
    data = 1000 + LOGITS
    problem, x0 = P.low_rank(data, reg=1.0), P.low_rank_start(jax.random.key(0), data, 3)
    expected = ia.solve(problem, x0)
    become_a_gpu()
    found = ia.solve(problem, x0)
    assert found.status == expected.status
    assert found.objective == pytest.approx(float(expected.objective), rel=1e-4)


LOOPS = """
%inner (p: f32[8]) -> f32[8] {
  %a = f32[8]{0} parameter(0)
  ROOT %b = (bf16[8]{0}, pred[]) fusion(%a), kind=kLoop, calls=%fused
}
%outer (p: f32[8]) -> f32[8] {
  %c = f32[8]{0} parameter(0)
  %d = f32[8]{0} while(%c), body=%inner, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %e = f32[8]{0} while(%d), condition=%test, body=%inner
}
ENTRY %main (p: f32[8]) -> f32[8] {
  %f = f32[8]{0} parameter(0)
  ROOT %g = f32[8]{0} while(%f), body=%outer, metadata={op_name="jit(f)/vmap(steps)/while"}
}
"""


def test_a_loop_of_known_length_multiplies_its_cost_and_any_other_waits():
    program, kernel = counts.Program(LOOPS), 32 + 16 + 1
    (loop,) = program.loops("steps")
    assert program.turn(loop) == (3, 3 * kernel, 1)
    assert program.turn(loop, rare=1) == (4, 4 * kernel, 1)


STEP = {"kernels": 55, "waits": 0, "spectral calls": 0}
SWEEP = STEP | {"kernels in a sweep": 43, "passes in a sweep": 5.5}
BATCH = SWEEP | {"kernels": 66, "passes in a sweep": 14.5}
BUDGETS = {
    "logistic": SWEEP | {"passes": 7.5, "temporaries": 4, "kernels in a round": 1000},
    "Poisson with biases": STEP | {"kernels": 66, "passes": 12, "kernels in a round": 750},
    "logistic with features": STEP | {"kernels": 68, "passes": 7},
    "IADMMn": {"kernels": 75, "passes": 10},
    "multistart": BATCH,
    "sharded": SWEEP | {"kernels": 62},
    "estimator, dense": SWEEP,
    "estimator, tiled": {"kernels in a round": 420},
    "joint": {"kernels in a round": 230},
    "secant": {"kernels in a round": 210},
    "splitting": STEP | {"kernels": 50},
    "nested": {"kernels in a round": 170},
    "interior": {"kernels in a round": 1500},
}


@pytest.mark.heavy
@pytest.mark.long
@pytest.mark.skipif(not compiler.is_installed(), reason="`make test-gpu-model` runs these")
@pytest.mark.parametrize("name", BUDGETS)
def test_the_program_for_an_a100_keeps_its_budget(name):
    found = model.counts(name)
    assert {key: found[key] for key, most in BUDGETS[name].items() if found[key] > most} == {}
    if "passes in a sweep" in BUDGETS[name]:
        assert found["on tensor cores"] == 1
