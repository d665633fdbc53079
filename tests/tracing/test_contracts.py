"""What JAX and optax really promise: effects, keys, settings of a thread, and cached gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import iadmmn_jax as ia
from iadmmn_jax._util._threads import in_threads

from ..common import close_to

TARGET = np.array([1.0, -2.0, 3.0], "f")


def through_a_ref(v):
    """v + v^3, which looks constant to an analysis that skips the writes."""
    ref = jax.new_ref(jnp.zeros_like(v))
    jax.ref.addupdate(ref, ..., v + v**3)
    return ref[...]


@pytest.mark.parametrize(
    "parts",
    [
        {"F": lambda x, _: jnp.sum((through_a_ref(x) - TARGET) ** 2)},
        {"h": lambda x, _: through_a_ref(x), "G": lambda y, _: jnp.sum((y - TARGET) ** 2)},
        {"F": lambda x, _: jax.jit(lambda v: jnp.linalg.norm(through_a_ref(v) - TARGET))(x) ** 2},
        pytest.param(
            {
                "F": lambda x, _: x @ x,
                "h": lambda x, _: through_a_ref(x),
                "g": ia.prox.equal_to(TARGET),
            },
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_function_with_a_mutable_array_is_taken_whole(parts):
    result = ia.solve(ia.Problem(**parts), np.ones(3))
    np.testing.assert_allclose(result.x + result.x**3, TARGET, atol=1e-3)


@pytest.mark.parametrize(
    ("F", "x"),
    [
        (lambda x, _: jnp.sum((jnp.sqrt(x + 0j) ** (2 + 1j)).real), 9.0),
        (lambda x, _: jnp.sum(jnp.sqrt(x) ** 2), -1.0),
        (lambda x, _: jnp.sum(jnp.sqrt(x * x + x) ** 4), -0.5),
    ],
)
def test_a_rewrite_keeps_the_value_and_the_domain(F, x):
    x = jnp.array([x])
    np.testing.assert_allclose(ia.objective(ia.Problem(F=F), x), F(x, None), rtol=1e-5)


def test_indices_from_a_random_key_are_known():
    def h(x, _):
        return x - x[jax.random.randint(jax.random.split(jax.random.key(0))[1], (300,), 0, 300)]

    problem = ia.Problem(h=h, g=ia.prox.box(-0.1, 0.1), F=lambda x, _: x @ x)
    assert "interior" in ia.explain(problem, jnp.zeros(300))


def test_callbacks_keep_float64_and_the_callers_settings():
    seen, shown = [], []
    with jax.enable_x64(), jax.default_matmul_precision("tensorfloat32"):
        result = ia.solve(
            ia.Problem(F=lambda x, _: jnp.sum(jnp.cosh(x - 1 / 3))),
            jnp.zeros(2000),
            callback=lambda x, *_: seen.append((jnp.array(x), jax.default_matmul_precision.value)),
            progress=lambda _, objective, __: shown.append(objective),
        )
        assert seen[-1][0].dtype == np.float64 and np.array_equal(seen[-1][0], result.x)
    assert seen[-1][1] == "tensorfloat32" and shown[0] == close_to(2000 * np.cosh(1 / 3), 1e-12)


def test_worker_threads_have_the_callers_settings():
    settings = jax.enable_x64, jax.default_matmul_precision, jax.numpy_rank_promotion
    with settings[0](True), settings[1]("bfloat16"), settings[2]("raise"):
        seen = in_threads(lambda _: [setting.value for setting in settings], range(2), 2)
    assert seen == [[True, "bfloat16", "raise"]] * 2


def _bowl(x, _):
    return jnp.sum(jnp.array([1.0, 4.0, 9.0]) * (x["value"] - 3) ** 2)


@pytest.mark.parametrize(
    "method",
    [
        optax.lbfgs(),
        optax.chain(optax.lbfgs(), optax.clip(0.25)),
        optax.chain(optax.lbfgs(), optax.scale(0.5)),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)),
        optax.MultiSteps(optax.sgd(0.05), 3),
    ],
)
def test_an_optimiser_gets_the_gradient_of_its_own_point(method):
    def f(x):
        return _bowl(x, None)

    def step(_, carry):
        (x, memory), (value, grad) = carry, jax.value_and_grad(f)(carry[0])
        updates, memory = method.update(grad, memory, x, value=value, grad=grad, value_fn=f)
        return optax.apply_updates(x, updates), memory

    x0 = {"value": jnp.zeros(3)}
    by_hand = jax.lax.fori_loop(0, 7, step, (x0, method.init(x0)))[0]
    early = ia.solve(ia.Problem(F=_bowl), x0, method=method, max_steps=7)
    np.testing.assert_allclose(early.x["value"], by_hand["value"], rtol=1e-4)
    assert ia.solve(ia.Problem(F=_bowl), x0, method=method).converged


@pytest.mark.parametrize("clipped", [False, True])
def test_the_gradient_of_a_line_search_is_used_again_only_if_it_ends_the_update(clipped, caplog):
    method = optax.chain(optax.lbfgs(), optax.clip(1.0)) if clipped else optax.lbfgs()
    with caplog.at_level("DEBUG", "iadmmn_jax"):
        ia.explain(ia.Problem(F=_bowl), {"value": jnp.zeros(3)}, method=method)
    assert ("takes a new gradient" in caplog.text) == clipped


def test_lookahead_is_refused_by_name():
    method = optax.lookahead(optax.sgd(0.1), 2, 0.5)
    with pytest.raises(ValueError, match="lookahead"):
        ia.solve(ia.Problem(F=_bowl), {"value": jnp.zeros(3)}, method=method)
