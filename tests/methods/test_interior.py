"""The interior form: bounds, equalities and kinks."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression, linprog

import iadmmn_jax as ia
from benchmarks.cases import curved_programs, programs
from benchmarks.tools import program_peers as peers
from benchmarks.verdicts import claims_with_g
from iadmmn_jax import prox
from iadmmn_jax._engine._solve import prepare
from tests.common import assert_same, close_to

pytestmark = pytest.mark.usefixtures("x64")
STEPS = 60
X0 = np.zeros((STEPS + 1, 2)), np.zeros(STEPS)


def defects(x, goal):
    states, u = x
    moves = 3 / STEPS * jnp.stack([states[:-1, 1], u], 1)
    return states[0], states[-1] - jnp.array([goal, 0]), jnp.diff(states, axis=0) - moves


def effort(x, _):
    return jnp.sum(x[1] ** 2)


def cart(goal=2.0, limit=1.1):
    return ia.Problem(
        F=effort, h=defects, g=prox.equal_to(0.0), f=(None, prox.box(-limit, limit)), args=goal
    )


@pytest.mark.parametrize(
    "case",
    [
        programs.pendulum(40),
        programs.steering(90),
        programs.chain(60),
        programs.trend(600, 3, 1e4),
        programs.svm(450, 5),
        programs.transport(22),
        programs.heating(16, cubic=True),
    ],
    ids=["nonconvex", "border", "chain", "ill-conditioned", "dense", "redundant row", "leaves"],
)
@pytest.mark.long
def test_it_ends_no_higher_than_ipopt(case):
    assert_as_low_as_ipopt(case, 300)


@pytest.mark.parametrize(
    ("case", "steps"),
    [
        pytest.param(curved_programs.cart_pole(100), 60, id="curved valley"),
        pytest.param(curved_programs.orbit(150), 100, id="short steps that gain"),
        pytest.param(curved_programs.cam(150), 150, id="runaway multipliers"),
        pytest.param(curved_programs.catalyst(400), 50, id="damped to the end"),
        # Rounding picks one of two paths, which take 26 steps and 45 to 54, and the nudge 17 more.
        pytest.param(curved_programs.robot_arm(1000), 75, id="long horizon and a border"),
        pytest.param(programs.battery(500), 20, id="from a corner"),
    ],
)
@pytest.mark.long
def test_it_takes_few_steps(case, steps):
    assert_as_low_as_ipopt(case, steps)


@pytest.mark.long
def test_a_start_that_overstates_the_curvature_is_forgotten():
    """Twelve charges settle on an icosahedron, though two start almost in one place."""
    case, golden = curved_programs.electrons(12), (1 + 5**0.5) / 2
    case.x0[0][1] = case.x0[0][0] + 1e-3
    solution = ia.solve(case.problem(), case.x0, max_steps=100)
    edge = 2 / np.hypot(1, golden)
    assert solution.converged
    assert solution.objective == close_to(30 / edge + 30 / (golden * edge) + 6 / 2, 1e-9)


def assert_as_low_as_ipopt(case, steps):
    solution = ia.solve(case.problem(), case.x0, max_steps=steps)
    assert solution.form == "interior" and solution.converged
    best, _ = case.judge(peers.ipopt(peers.Symbolic(case))()[0])
    objective, violation = case.judge(solution.x)
    assert objective < best + 1e-6 * abs(best) and violation < 1e-9
    assert solution.objective == close_to(objective, 1e-6)


@pytest.mark.parametrize("form", claims_with_g.VARIANTS)
@pytest.mark.long
def test_no_offset_or_unit_brings_a_false_claim(form):
    counts = claims_with_g.tally(form, "float32", range(8), ["trend", "levels"])
    assert counts["false claims"] == 0 and counts["solved and converged"] > 0


@pytest.mark.long
def test_a_long_rising_fit_has_the_pooled_means_and_exact_ties():
    seen = np.linspace(0, 3, 5000) + np.random.default_rng(0).normal(size=5000)
    problem = ia.Problem(
        F=lambda x, _: jnp.sum((x - seen) ** 2), h=lambda x, _: jnp.diff(x), g=prox.nonnegative()
    )
    solution, expected = ia.solve(problem, seen), isotonic_regression(seen).x
    assert solution.converged and solution.steps < 40
    # Two pools almost tie. The error there is the root of the gap, which the tolerance bounds.
    assert np.sum((solution.x - expected) ** 2) < 1e-12 * solution.objective
    np.testing.assert_allclose(ia.solve(problem, seen, tol=1e-10).x, expected, atol=1e-6)
    assert np.count_nonzero(solution.y) == close_to(np.count_nonzero(np.diff(expected)), 0.1)


@pytest.mark.long
def test_kinks_fixed_entries_and_a_simplex_in_f():
    """The start lies outside the bounds."""
    rng = np.random.default_rng(0)
    A, cost, b = rng.normal(size=(30, 120)), rng.random(20), rng.normal(size=30)
    lower, upper = np.r_[0.3, -np.ones(19)], np.r_[0.3, np.ones(19)]
    problem = ia.Problem(
        F=lambda x, _: cost @ (x[1] + x[2]),
        f=(prox.l1(), prox.box(lower, upper), prox.simplex()),
        h=lambda x, _: A @ jnp.concatenate(x),
        g=prox.equal_to(b),
    )
    solution = ia.solve(problem, (np.zeros(80), np.full(20, 7.0), np.zeros(20)))
    rows = np.block([[-A[:, :80], A], [np.zeros(180), np.ones(20)]])
    bounds = [(0, None)] * 160 + [*zip(lower, upper, strict=True)] + [(0, None)] * 20
    best = linprog(np.r_[np.ones(160), cost, cost], A_eq=rows, b_eq=np.r_[b, 1], bounds=bounds)
    assert solution.form == "interior" and solution.converged
    assert solution.objective == close_to(best.fun, 1e-9) and solution.x[1][0] == 0.3
    assert np.count_nonzero(solution.x[0]) == np.count_nonzero(best.x[:160])


def test_an_empty_interior_and_a_ridge_in_g():
    seen = np.random.default_rng(0).normal(size=80)
    problem = ia.Problem(
        h=lambda x, _: (x - seen, jnp.diff(x), -jnp.diff(x)),
        g=(prox.elastic_net(0.5, 2.0), prox.nonnegative(), prox.nonnegative()),
    )
    solution = ia.solve(problem, seen)
    misfit = np.linspace(-1, 1, 20_001)[:, None] - seen
    assert solution.converged and np.ptp(solution.x) < 1e-9
    assert solution.objective == close_to((np.abs(misfit) / 2 + misfit**2).sum(1).min(), 1e-6)


@pytest.mark.long
def test_an_infeasible_problem_shows_its_rows():
    assert ia.solve(cart(limit=0.5), X0).status == ia.Status.INFEASIBLE
    floor, ceiling = np.zeros(70), np.ones(70)
    ceiling[[5, 40]] = -1
    problem = ia.Problem(
        F=lambda x, _: jnp.sum((x - 3) ** 2),
        h=lambda x, _: (x, x),
        g=(prox.box(floor), prox.box(upper=ceiling)),
    )
    solution = ia.solve(problem, np.zeros(70))
    assert solution.status == ia.Status.INFEASIBLE
    assert np.flatnonzero(np.abs(solution.x - solution.y[1]) > 0.01).tolist() == [5, 40]


@pytest.mark.long
def test_a_long_horizon_converges_in_float32():
    case = programs.cart(500)
    with jax.enable_x64(False):
        solution = ia.solve(case.problem(), case.x0, max_steps=30)
    objective, violation = case.judge(solution.x)
    assert solution.converged and objective == close_to(1.793742, 1e-4) and violation < 1e-5


@pytest.mark.long
def test_a_steep_objective_along_a_curved_row_takes_whole_steps():
    """Maratos's effect: a search on the objective alone takes hundreds of steps here."""
    problem = ia.Problem(
        F=lambda x, _: 100 * x @ x - x[0], h=lambda x, _: x @ x, g=prox.equal_to(1.0)
    )
    solution = ia.solve(problem, np.array([0.08, 0.06]), max_steps=30)
    assert solution.converged and solution.x == pytest.approx([1, 0], abs=1e-6)


@pytest.mark.long
def test_an_unbounded_program_says_so():
    ray = ia.Problem(F=lambda x, _: -x[0], h=lambda x, _: jnp.diff(x), g=prox.nonnegative())
    assert ia.solve(ray, np.ones(80)).status == ia.Status.UNBOUNDED


@pytest.mark.long
def test_warm_starts_are_shorter_and_a_resumed_run_is_the_same():
    first, cold = ia.solve(cart(), X0), ia.solve(cart(2.02), X0)
    for warm in (
        ia.solve(cart(2.02), first),
        ia.solve(cart(2.02), first.x, multiplier0=first.multiplier),
    ):
        assert warm.converged and warm.steps < cold.steps
        assert_same(warm.x, cold.x, atol=1e-6)
    resumed = ia.solve(cart(), ia.solve(cart(), X0, max_steps=3))
    assert resumed.steps == first.steps
    assert_same(resumed.x, first.x, atol=1e-12)


@pytest.mark.long
def test_gradients_in_a_batch():
    def outcome(parameters):
        solution = ia.solve(cart(*parameters), X0)
        return solution.x[1][20] + solution.objective + solution.multiplier[1][0]

    points = np.array([[2.0, 1.1], [1.0, 1.1]])  # the limit binds, and does not
    for point, slope in zip(points, jax.jit(jax.vmap(jax.grad(outcome)))(points), strict=True):
        expected = [(outcome(point + e) - outcome(point - e)) / 2e-5 for e in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(slope, expected, rtol=1e-4, atol=1e-4)


def test_a_solve_and_its_gradient_lower_for_cuda():
    gradient = jax.jit(jax.grad(lambda goal: ia.solve(cart(goal), X0).x[1][20]))
    text = gradient.trace(2.0).lower(lowering_platforms=("cuda",)).as_text()
    assert "while" in text and "lapack" not in text and "callback" not in text


def on_graph(seen, ends):
    problem = ia.Problem(
        F=lambda x, args: jnp.sum((x - args[0]) ** 2) / 2,
        h=lambda x, args: x[args[1][0]] - x[args[1][1]],
        g=prox.l1(0.7),
        args=(seen, ends),
    )
    return ia.solve(problem, seen)


@pytest.mark.long
def test_indices_give_the_pattern_and_traced_ones_the_same_answer(compilations):
    rng = np.random.default_rng(0)
    seen, orders = rng.normal(size=(2, 70)), [rng.permutation(70) for _ in range(2)]
    paths = [np.stack([order[1:], order[:-1]]) for order in orders]
    for ends in paths:
        known, traced = on_graph(seen[0], ends), jax.jit(on_graph)(seen[0], ends)
        assert known.converged and traced.converged and known.form == "interior"
        assert_same(known.x, traced.x, atol=1e-6)
    compilations.clear()
    assert on_graph(seen[1], paths[1].copy()).converged and not compilations


def test_a_program_that_is_too_large_to_factor_says_so(caplog):
    seen, ends = np.zeros(5000), np.arange(4999) + np.array([[0], [1]])
    with caplog.at_level(logging.INFO, "iadmmn_jax"):
        assert jax.eval_shape(lambda seen: on_graph(seen, ends), seen).form == "interior"
        assert "too large" not in caplog.text
        assert jax.eval_shape(on_graph, seen, ends).form == "splitting"
    assert "index is not known" in caplog.text and "too large" in caplog.text


@pytest.mark.long
def test_a_pose_graph_is_factored_and_agrees_with_a_sparse_peer():
    """Without geodesic acceleration it takes 39 steps."""
    case = programs.pose_graph(1000)
    solution = ia.solve(case.problem(), case.x0, max_steps=20)
    assert solution.form == "joint" and solution.converged
    assert prepare(case.problem(), case.x0, None)[0].sparsity.ordering.width < 80
    x, _ = peers.levenberg_marquardt(peers.Symbolic(case))()
    assert solution.objective == close_to(case.judge(x)[0], 1e-8)
