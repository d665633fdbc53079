"""Batches of starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iadmmn_jax as ia

from ..common import METHODS, RANK, SHAPE, Y, assert_same, close_to, half_squares

PROBLEM, KEY = ia.problems.logistic_mf(Y, 2.0, 1.0), jax.random.key(0)


def init(key):
    return ia.problems.logistic_mf_start(key, SHAPE, RANK)


def sometimes_nan(key):
    U, V = init(key)
    return jnp.where(U[0, 0] > 0, jnp.nan, U), V


@pytest.mark.parametrize("batch_size", [1, 2])
@pytest.mark.long
def test_each_start_ends_as_it_would_alone_and_bad_ones_are_passed_over(batch_size):
    seen = []
    settings = {"batch_size": batch_size, "progress": lambda *values: seen.append(values)}
    runs = ia.multistart(PROBLEM, sometimes_nan, KEY, 9, tol=0, max_steps=21, **settings)
    alone = [
        ia.solve(PROBLEM, sometimes_nan(k), tol=0, max_steps=21) for k in jax.random.split(KEY, 9)
    ]
    bad = np.asarray(runs.all.status) == ia.Status.NOT_FINITE_START
    assert 0 < bad.sum() < 9 and list(runs.all.steps) == [0 if b else 21 for b in bad]
    assert_same(runs.all.y, np.stack([s.y for s in alone]), atol=2e-3)
    assert runs.best.objective == np.nanmin(runs.all.objective)
    assert [count for count, _, _ in seen] == list(range(1, 10))
    assert ia.solve(PROBLEM, runs.best).converged


def test_a_thousand_compact_starts_inside_jit():
    problem = ia.Problem(
        lambda x, _: jnp.cos(x[0]) + 1.5, half_squares, lambda x, _: (x[0] - 3) ** 2 / 99
    )

    def many(key):
        return ia.multistart(
            problem, lambda k: (9 * jax.random.normal(k),), key, 1000, batch_size=64, compact=True
        )

    runs = jax.jit(many)(KEY)
    assert runs.all.y is None and runs.all.x[0].shape == (1000,) and runs.all.converged.all()
    assert runs.best.x[0] == pytest.approx(np.pi, abs=0.01) and runs.best.y is not None


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_under_vmap_finished_members_stand_still_and_progress_fires_once(method):
    calls = []

    def solve(x0, steps):
        return ia.solve(
            PROBLEM, x0, method=method, max_steps=steps, progress=lambda *v: calls.append(v)
        )

    x0 = jax.tree.map(
        lambda block: jnp.stack([block, block, block * jnp.nan] + [block] * 30), init(KEY)
    )
    batch = jax.vmap(solve)(x0, jnp.array([5, 20, 20] + [20] * 30))
    jax.effects_barrier()
    assert list(batch.steps[:3]) == [5, 20, 0] and 0 < len(calls) < 15
    for k, steps in enumerate((5, 20)):
        assert_same(
            batch.y[k], ia.solve(PROBLEM, init(KEY), method=method, max_steps=steps).y, atol=2e-3
        )


def test_the_same_key_gives_the_same_starts_on_any_mesh():
    mesh = jax.make_mesh((3,), ("starts",), devices=jax.devices("cpu")[:3])
    runs = ia.multistart(PROBLEM, init, KEY, 7, max_steps=0, mesh=mesh)
    assert_same(runs.all.x, jax.vmap(init)(jax.random.split(KEY, 7)), atol=1e-6)
    solved = ia.multistart(PROBLEM, init, KEY, 7, mesh=mesh)
    assert solved.all.converged.all()
    assert solved.best.objective == close_to(ia.solve(PROBLEM, init(KEY)).objective, 1e-4)


def test_bad_arguments():
    for settings in ({"n_starts": 0}, {"batch_size": 0}, {"mesh": 4}):
        with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
            ia.multistart(PROBLEM, init, KEY, **settings)


def test_a_large_vmap_queues_for_lanes_and_matches_a_small_one():
    def solve(target, x0, max_steps):
        problem = ia.Problem(lambda x, a: x**2 - a, lambda y, _: y @ y, args=target)
        result = ia.solve(problem, x0, max_steps=max_steps)
        return result.x, result.steps, result.status

    rng = np.random.default_rng(0)
    x0 = 10 ** rng.uniform(0, 3, (300, 2)) * (rng.random((300, 1)) < 0.9)  # 0 is a saddle
    inputs = rng.uniform(1, 9, (300, 2)), x0, rng.integers(0, 40, 300)
    batch = jax.jit(jax.vmap(solve))
    assert "f32[128,2]" in str(batch.trace(*inputs).jaxpr)
    parts = [batch(*(column[k::3] for column in inputs)) for k in range(3)]
    x, steps, status = batch(*inputs)
    assert 100 < np.sum(status == 0) < 290
    np.testing.assert_allclose((x**2)[status == 0], inputs[0][status == 0], rtol=1e-3)
    for k, part in enumerate(parts):
        np.testing.assert_allclose(x[k::3], part[0], rtol=1e-4)
        assert np.array_equal(steps[k::3], part[1]) and np.array_equal(status[k::3], part[2])
