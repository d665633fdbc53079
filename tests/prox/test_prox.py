"""Each proximal map against brute force, or against random rivals."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iadmmn_jax import prox

pytestmark = pytest.mark.usefixtures("x64")
seeds, steps = st.integers(0, 10**6), st.floats(0.05, 6)
WEIGHTS = np.array([0.0, 0.3, 1.0, 2.0])
W = WEIGHTS[:, None]
ENTRYWISE = {  # and the value of each entry, written again
    "l1": (prox.l1(WEIGHTS), lambda u: W * abs(u)),
    "elastic_net": (prox.elastic_net(WEIGHTS, 0.7), lambda u: W * abs(u) + 0.35 * u**2),
    "hinge": (prox.hinge(WEIGHTS), lambda u: W * np.maximum(u, 0)),
    "pinball": (prox.pinball(0.8, WEIGHTS), lambda u: W * np.maximum(0.8 * u, -0.2 * u)),
    "l0": (prox.l0(WEIGHTS), lambda u: W * (u != 0)),
    "mcp": (prox.mcp(WEIGHTS, 2), lambda u: np.where(abs(u) < 2 * W, W * abs(u) - u**2 / 4, W**2)),
    "box": (prox.box(-WEIGHTS, 1), lambda u: np.where((u >= -W) & (u <= 1), 0, np.inf)),
    "nonnegative": (prox.nonnegative(), lambda u: np.where(u >= 0 * W, 0, np.inf)),
}
COUPLED = {
    "group_l2": prox.group_l2(WEIGHTS),
    "group_l2 by column": prox.group_l2(0.8, axis=0),
    "l2_ball": prox.l2_ball(1.5),
    "simplex": prox.simplex(2.0),
    "bounded simplex": prox.simplex(1.0, 0.02, 0.2),
    "nuclear_norm": prox.nuclear_norm(0.9),
    "orthonormal": prox.orthonormal(),
    "top_k": prox.top_k(5),
    "l1 ball": prox.projection(optax.projections.projection_l1_ball, 2.0),
    "sphere": prox.projection(optax.projections.projection_l2_sphere),
}


@jax.jit
def mapped_and_cost(term, points, step, v):
    images = jax.vmap(lambda point: term.prox(point, step))(points)
    return images, jax.vmap(term.value)(images) + ((images - v) ** 2).sum((1, 2)) / (2 * step)


@pytest.mark.parametrize(("term", "value"), ENTRYWISE.values(), ids=ENTRYWISE)
@given(seeds, steps)
def test_entrywise_maps_match_a_grid_search(term, value, seed, step):
    v, grid = np.random.default_rng(seed).uniform(-5, 5, 4), np.arange(-6000, 6001) / 1000
    u = np.asarray(term.prox(v, step))
    least = (value(grid) + (grid - v[:, None]) ** 2 / (2 * step)).min(1)
    assert np.all(value(u[:, None])[:, 0] + (u - v) ** 2 / (2 * step) <= least + 1e-9)
    assert term.value(u) == pytest.approx(value(u[:, None]).sum())


@pytest.mark.parametrize("term", COUPLED.values(), ids=COUPLED)
@given(seeds, steps)
def test_no_point_of_the_domain_beats_a_coupled_map(term, seed, step):
    rng = np.random.default_rng(seed)
    v = 2 * rng.normal(size=(4, 3))
    points = v + np.r_[0, np.logspace(-3, 1, 300)][:, None, None] * rng.normal(size=(301, 4, 3))
    images, costs = map(np.asarray, mapped_and_cost(term, points, step, v))
    assert np.isfinite(costs).all() and costs[0] <= costs.min() + 1e-9
    if term.convex:  # then the map is nonexpansive
        assert np.all(
            ((images - images[0]) ** 2).sum((1, 2)) <= ((points - v) ** 2).sum((1, 2)) + 1e-9
        )


def test_values_and_declarations():
    v = np.array([[3.0, 0, 0], [0, 4, 0], [0, 0, 0], [0, 0, 0]])
    finite = {"group_l2": 1.2, "group_l2 by column": 5.6, "nuclear_norm": 6.3, "top_k": 0}
    for name, term in COUPLED.items():
        assert term.value(v) == pytest.approx(finite.get(name, np.inf)), name
    terms = COUPLED | {name: term for name, (term, _) in ENTRYWISE.items()}
    assert {n for n, t in terms.items() if not t.convex} == {
        "l0",
        "mcp",
        "orthonormal",
        "top_k",
        "sphere",
    }


@given(seeds)
def test_top_k_matches_every_support(seed):
    v = np.random.default_rng(seed).normal(size=6)
    best = max(itertools.combinations(range(6), 2), key=lambda s: np.sum(v[list(s)] ** 2))
    assert tuple(np.flatnonzero(prox.top_k(2).prox(v, 1.0))) == best


@pytest.mark.parametrize("term", COUPLED.values(), ids=COUPLED)
def test_derivatives_of_the_maps(term):
    v, direction = np.random.default_rng(0).normal(size=(2, 4, 3))
    function = jax.jit(lambda v: term.prox(v, 0.7))
    difference = (function(v + 1e-6 * direction) - function(v - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(jax.jvp(function, (v,), (direction,))[1], difference, atol=1e-6)


def test_pytree_blocks_take_shared_or_matching_weights():
    block = {"a": np.array([2.0, -2]), "b": np.array(3.0)}
    assert prox.l1(1).prox(block, 0.5)["b"] == 2.5
    assert prox.l1({"a": 1.0, "b": 0.0}).prox(block, 0.5)["b"] == 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: prox.l1(-1), "weight must be"),
        (lambda: prox.elastic_net(1, np.array([1, -2])), "l2 must be"),
        (lambda: prox.group_l2(np.nan), "weight must be"),
        (lambda: prox.box(1, 0), "no feasible point"),
        (lambda: prox.simplex(1, np.full(3, 0.4)), "no feasible point"),
        (lambda: prox.top_k(0), "k must be"),
        (lambda: prox.mcp(1, 0), "gamma"),
        (lambda: prox.orthonormal().prox(np.ones((2, 3)), 1), "orthonormal columns"),
    ],
)
def test_bad_terms(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("make", [prox.simplex, prox.l2_ball, prox.top_k])
def test_a_constraint_along_an_axis_acts_on_each_slice(make, axis):
    v = jnp.asarray(2 * np.random.default_rng(0).normal(size=(4, 3, 5)))
    term, whole = make(2, axis=axis), make(2)
    point = term.prox(v, 1.0)
    expected = np.apply_along_axis(lambda one: whole.prox(jnp.asarray(one), 1.0), axis, v)
    np.testing.assert_allclose(point, expected, atol=1e-5)
    assert term.value(point) == 0 and term.value(v) == np.inf
    with pytest.raises(ValueError, match="axis is 3"):
        make(2, axis=3).prox(v, 1.0)
