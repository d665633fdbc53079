"""A term g on y: constraints, and losses with kinks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog, minimize

import iadmmn_jax as ia
from iadmmn_jax import prox
from iadmmn_jax.methods.adaptive.multipliers import _splitting
from tests.common import assert_same, close_to

pytestmark = pytest.mark.usefixtures("x64")
X0 = np.array([1.0, 5.0, 5.0, 1.0])


def hs71(radius=40.0, least=25.0, units=(1.0, 1.0)):
    return ia.Problem(
        F=lambda x, _: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
        h=lambda x, a: (a[2][0] * (x @ x - a[0]), a[2][1] * (jnp.prod(x) - a[1])),
        g=(prox.equal_to(0.0), prox.nonnegative()),
        f=prox.box(1.0, 5.0),
        args=(radius, least, units),
    )


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e6, 1e-5), (1e-7, 1e3)])
def test_the_published_optimum_and_multipliers_in_any_units(units):
    solution = ia.solve(hs71(units=units), X0)
    assert solution.converged and solution.objective == close_to(17.0140173, 1e-7)
    multipliers = np.multiply(solution.multiplier, units)
    np.testing.assert_allclose(multipliers, [0.1614686, -0.5522937], rtol=1e-5)


def test_an_impossible_constraint_is_infeasible():
    solution = ia.solve(hs71(radius=200.0), X0)
    assert solution.status == ia.Status.INFEASIBLE and "violation" in solution.message


def test_an_unbounded_problem_does_not_converge():
    ray = ia.Problem(F=lambda x, _: -x[0], h=lambda x, _: x[0] - x[1], g=prox.equal_to(0.0))
    assert not ia.solve(ray, np.ones(2), max_steps=500).converged


@pytest.mark.long
def test_resuming_gives_the_unbroken_run_and_its_history():
    whole = ia.solve(hs71(), X0, max_steps=100, history=True)
    assert whole.history.feasibility[0] > 1 > 1e-8 > whole.history.feasibility[whole.steps]
    resumed = ia.solve(hs71(), ia.solve(hs71(), X0, max_steps=5))
    assert resumed.steps == whole.steps
    assert_same(resumed.x, whole.x, atol=1e-12)


@pytest.mark.long
def test_multistart_finds_the_better_of_two_feasible_minima():
    two = ia.Problem(F=lambda x, _: x[0], h=lambda x, _: x @ x, g=prox.equal_to(4.0))
    runs = ia.multistart(two, lambda key: jax.random.normal(key, (1,)), jax.random.key(0), 8)
    assert runs.best.x == close_to(-2, 1e-8) and runs.all.objective.max() == close_to(2, 1e-8)


@pytest.mark.long
def test_a_batch_agrees_with_single_solves():
    radii = np.linspace(35, 45, 37)  # more than twice the lanes
    batch = jax.vmap(lambda radius: ia.solve(hs71(radius), X0))(radii)
    assert batch.converged.all()
    for k in (0, 17, 36):
        assert_same(batch.x[k], ia.solve(hs71(radii[k]), X0).x, atol=1e-6)


@pytest.mark.long
def test_gradients_at_active_and_inactive_inequalities():
    def outcome(parameters):
        solution = ia.solve(hs71(*parameters), X0)
        return jnp.append(solution.x, solution.objective + solution.multiplier[0])

    jacobian = jax.jit(jax.jacrev(outcome))
    for point, active in (([40.0, 25.0], True), ([40.0, 2.0], False)):
        point = np.array(point)
        expected = [(outcome(point + e) - outcome(point - e)) / 2e-2 for e in 1e-2 * np.eye(2)]
        np.testing.assert_allclose(jacobian(point).T, expected, atol=2e-5)
        assert (np.abs(expected[1]).max() > 1e-3) == active


@pytest.mark.parametrize("seed", range(3))
def test_least_absolute_deviations_match_the_linear_program(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(80, 5)) * 10 ** rng.uniform(-2, 2, 5)
    b, eye = A @ rng.normal(size=5) + rng.standard_cauchy(80), np.eye(80)
    cost, rows = np.r_[np.zeros(5), np.ones(80)], np.block([[A, -eye], [-A, -eye]])
    best = linprog(cost, rows, np.r_[b, -b], bounds=(None, None)).fun
    problem = ia.Problem(h=lambda x, a: a[0] @ x - a[1], g=prox.l1(), args=(A, b))
    solution = ia.solve(problem, np.zeros(5))
    assert solution.converged and np.abs(A @ solution.x - b).sum() == close_to(best, 1e-7)


@pytest.mark.long
def test_large_total_variation_meets_its_dual_and_the_general_form():
    rng = np.random.default_rng(0)
    signal = np.repeat(rng.normal(size=10), 60) + 0.2 * rng.normal(size=600)

    def primal(u):
        return signal + np.diff(u, prepend=0, append=0)

    def dual(u):
        return primal(u) @ primal(u) / 2, -np.diff(primal(u))

    options = {"ftol": 0, "gtol": 1e-10}
    u = minimize(dual, np.zeros(599), jac=True, bounds=[(-0.5, 0.5)] * 599, options=options).x
    for hints in (ia.Hints(), ia.Hints(even_curvature=False)):
        problem = ia.Problem(
            F=lambda x, _: jnp.sum((x - signal) ** 2) / 2,
            h=lambda x, _: jnp.diff(x),
            g=prox.l1(0.5),
            hints=hints,
        )
        solution = ia.solve(problem, signal)
        assert solution.converged
        np.testing.assert_allclose(solution.x, primal(u), atol=1e-5)


@pytest.mark.long
def test_robust_pca_with_two_blocks_and_an_equality():
    rng = np.random.default_rng(0)
    low = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 40))
    data = low + 20 * (rng.random(low.shape) < 0.05)
    problem = ia.Problem(
        f=(prox.nuclear_norm(), prox.l1(40**-0.5)),
        h=lambda x, _: x[0] + x[1],
        g=prox.equal_to(data),
    )
    solution = ia.solve(problem, (0 * data, 0 * data))
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], low, atol=1e-6)


@pytest.mark.long
def test_a_path_round_a_disc_from_a_line_through_it():
    def F(x, _):
        return jnp.sum(
            jnp.diff(jnp.r_[jnp.array([[-2.0, 0]]), x, jnp.array([[2.0, 0]])], axis=0) ** 2
        )

    for radius, height in (0.5, 0.05), (1.0, 1e-5), (1.8, 0.0):
        path = ia.Problem(lambda x, r: (x**2).sum(1) - r**2, F=F, g=prox.nonnegative(), args=radius)
        solution = ia.solve(path, np.c_[np.linspace(-2, 2, 32)[1:-1], np.full(30, height)])
        length = 2 * np.sqrt(4 - radius**2) + 2 * radius * np.arcsin(radius / 2)
        assert solution.converged and solution.objective == close_to(length**2 / 31, 5e-3)


def test_an_image_under_a_fourier_transform_gets_no_basis():
    problem = ia.Problem(
        lambda x, _: x - jnp.roll(x, 1, 0),
        F=lambda x, seen: jnp.sum(jnp.fft.irfft2(0.5 * jnp.fft.rfft2(x) - seen) ** 2),
        g=prox.group_l2(axis=0),
        args=np.ones((48, 25)),
    )
    state = jax.eval_shape(lambda: ia.init(problem, np.zeros((48, 48))))
    assert state._form == "splitting" and state._iterate.basis is None


@pytest.mark.parametrize(("weight", "large"), [(10.0, False), (0.1, False), (10.0, True)])
@pytest.mark.heavy
@pytest.mark.long
def test_a_group_lasso_in_uneven_units_meets_its_dual(weight, large, monkeypatch):
    if large:  # the basis then comes late; another shape has the program compiled anew
        monkeypatch.setattr(_splitting, "_MOST_IN_A_BASIS", 100)
    rows = 80 + large
    rng = np.random.default_rng(1)
    A = rng.normal(size=(rows, 300)) * 10 ** rng.uniform(0, 3, 300)
    b = A[:, :9] @ rng.normal(size=9) + rng.normal(size=rows)
    problem = ia.Problem(
        lambda x, _: x.reshape(-1, 3),
        F=lambda x, a: jnp.sum((a[0] @ x - a[1]) ** 2) / 2,
        g=prox.group_l2(weight),
        args=(A, b),
    )
    solution = ia.solve(problem, np.zeros(300))
    dual = b - A @ solution.x
    dual *= weight / np.linalg.norm((dual @ A).reshape(-1, 3), axis=1).max()
    assert solution.converged and solution.form == "splitting"
    assert solution.objective == close_to(dual @ b - dual @ dual / 2, 1e-4)
    assert not large or solution.steps > _splitting._STEPS_BEFORE_A_LARGE_BASIS


def test_bad_terms_name_the_argument():
    with pytest.raises(ValueError, match="g must be one term, or have the structure of y"):
        ia.solve(ia.Problem(h=lambda x, _: x, g=(prox.l1(), prox.l1())), X0)
    with pytest.raises(TypeError, match=r"g\[1\] must be a prox.Term"):
        ia.Problem(g=(None, jnp.abs))
    with pytest.raises(TypeError, match="goes in g"):
        ia.Problem(G=prox.l1())
    with pytest.raises(ValueError, match="IADMMn"):
        ia.solve(hs71(), X0, method=ia.IADMMn())
