"""What a GPU needs, as far as it shows without one, and float32 in a 64-bit process."""

import re
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iadmmn_jax as ia
from iadmmn_jax._model.low_rank._tiles import Tiling

from ..common import METHODS, half_squares

P = ia.problems


def for_cuda(function, *inputs):
    return jax.jit(function).trace(*inputs).lower(lowering_platforms=("cuda",)).as_text()


def judged(samples):
    judge, critic = P.fourier_discriminator(jax.random.key(0), 2, 1.0)
    return judge(critic, samples)


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (P.phase_retrieval_start, [(30, 4), (30,)]),
        (P.risk_parity_start, [(5, 5)]),
        (P.potentials, [(4, 4), (2, 4, 4)]),
        (lambda inputs: P.network(P.network_start(jax.random.key(0), (2, 3, 1)), inputs), [(5, 2)]),
        (judged, [(5, 2)]),
    ],
)
def test_starts_and_helpers_use_full_precision(function, shapes):
    products = re.findall(r"stablehlo\.dot_general.*", for_cuda(function, *map(jnp.ones, shapes)))
    assert products and all("HIGHEST" in line for line in products)


def test_a_covariance_holds_no_square_of_the_points():
    t = jnp.linspace(0, 1, 700)

    def covariance(data):
        fit = ia.Problem(lambda x, a: x[0] * jnp.exp(x[1] * t) - a, half_squares, args=data)
        return ia.covariance(fit, ia.solve(fit, jnp.ones(2)))

    text = for_cuda(covariance, t)
    assert "700x2x" in text and "700x700x" not in text


def test_a_gpu_gets_larger_tiles(monkeypatch):
    on_cpu = Tiling.of(100_000, 20_000)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    on_gpu = Tiling.of(100_000, 20_000)
    assert 20 * on_cpu.cells < on_gpu.cells < 2**31


def test_predictions_need_no_room_on_the_device(monkeypatch):
    model = ia.LogisticMF(2, max_steps=8)
    with pytest.warns(match="(?i)converge|steps"):
        model.fit(np.eye(6, 5))
    full = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 8, "bytes_in_use": 8})
    monkeypatch.setattr(jax, "local_devices", lambda: [full])
    assert model.predict_proba().shape == (6, 5)


WITH_A_MOCK_GPU = """
import jax
from jax._src import hardware_utils, xla_bridge
from iadmmn_jax.cli._runtime import choose_device

hardware_utils.has_visible_nvidia_gpu = lambda: True
xla_bridge.register_backend_factory("cuda", xla_bridge.make_cpu_client)
choose_device("cuda")
assert jax.devices() == jax.devices("cuda")
jax.jit(lambda: jax.debug.callback(print, 7))()
jax.effects_barrier()
"""


def test_choosing_a_gpu_keeps_the_callbacks_of_progress():
    assert subprocess.check_output([sys.executable, "-c", WITH_A_MOCK_GPU], text=True) == "7\n"


TERMS = {
    "l1": ia.prox.l1(0.3),
    "box": ia.prox.box(np.zeros((4, 3)), 1.0),
    "mcp": ia.prox.mcp(0.3),
    "group_l2": ia.prox.group_l2(0.3),
    "nuclear_norm": ia.prox.nuclear_norm(0.3),
}


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
@pytest.mark.parametrize("place", ["f", "g", "a factor", "published"])
def test_a_term_keeps_float32_in_64_bit_mode(term, place, x64):
    x0, method = (np.ones((4, 3), np.float32),), METHODS.get(place)
    problem = ia.Problem(lambda x, _: x[0] ** 2, half_squares, f=term)
    if place == "g":
        problem = ia.Problem(problem.h, half_squares, g=term)
    if place == "a factor":
        x0 += (np.ones((3, 40), np.float32),)
        problem = ia.Problem(lambda x, _: x[0] @ x[1] - 1, half_squares, f=(term, None))
    result = jax.eval_shape(lambda: ia.solve(problem, x0, method=method))
    assert "float64" not in {leaf.dtype.name for leaf in jax.tree.leaves(result)}
