"""A constant, an offset or a far start may cost a solve, but never makes its verdict false."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import xlogy

import iadmmn_jax as ia
from benchmarks.verdicts import changes, claims_fits, claims_low_rank, claims_programs

RNG = np.random.default_rng(0)
SIGNAL = RNG.normal(size=(30, 2)) @ RNG.normal(size=(2, 20))
START = 0.3 * RNG.random((30, 3)), 0.3 * RNG.random((3, 20))


@pytest.mark.long
@pytest.mark.parametrize(
    ("tally", "family", "precision", "seeds", "solved"),
    [
        (claims_fits.tally, "polynomial", "float32", range(30, 40), 16),
        (claims_fits.tally, "peak", "float32", range(10, 20), 16),
        (claims_low_rank.tally, "Kullback-Leibler", "float32", range(5), 3),
        (claims_low_rank.tally, "plain squares", "float32", range(5), 1),
    ],
)
def test_a_sample_of_the_changed_claims(tally, family, precision, seeds, solved):
    counts = tally(family, precision, seeds, change=changes.changed)
    assert counts["false claims"] == 0 and counts["solved and converged"] >= solved


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "seeds"),
    [("decay", [2023, 6104, 6256]), ("robust decay", [6061, 6116, 6146, 6294])],
)
def test_the_bend_of_h_at_an_offset_or_on_a_plateau_is_not_taken_for_noise(family, seeds):
    counts = claims_fits.tally(family, "float32", seeds, change=changes.changed)
    assert counts["false claims"] == 0 and counts["solved and converged"] > 0


@pytest.mark.parametrize(
    ("kind", "precision"),
    [("linear", "float32"), pytest.param("quadratic", "float64", marks=pytest.mark.long)],
)
def test_a_program_is_solved_or_shown_to_be_unbounded(kind, precision):
    counts = claims_programs.tally(kind, precision, range(60))
    assert counts["false claims"] == 0
    assert counts["solved and converged"] + counts["found unbounded"] >= 57
    assert counts["found unbounded"] >= 0.9 * counts["unbounded"] > 0


@pytest.mark.long
def test_a_flat_direction_or_an_overstated_start_makes_no_false_claim_of_a_quadratic_program():
    seeds = [2129, 2308, 2370, 2574, 2610, 2762, 2768, 3127, 3588, 3735, 3933, 3998]
    counts = claims_programs.tally("quadratic", "float32", seeds, change=changes.changed)
    assert counts["false claims"] == 0 and counts["solved and converged"] > 0


def _rows_of(x, args):
    return args[0] @ x


def _misfit(x, args):
    return jnp.sum((args[1] @ x - args[2]) ** 2)


def test_an_ill_conditioned_sum_of_squares_is_not_unbounded():
    for seed in range(9):
        rng = np.random.default_rng(seed)
        design = np.vander(np.linspace(0, 1, 20) + seed % 3, 8)
        args = rng.normal(size=(2, 8)), design, design @ rng.normal(size=8) + rng.normal(size=20)
        problem = ia.Problem(F=_misfit, h=_rows_of, g=ia.prox.box(-np.inf, 1.0), args=args)
        assert ia.solve(problem, np.zeros(8), max_steps=200).status != ia.Status.UNBOUNDED


@pytest.mark.parametrize("method", [None, pytest.param(ia.IADMMn(), marks=pytest.mark.long)])
def test_a_factorization_with_an_offset_is_solved_or_makes_no_claim(method):
    X = np.float32(SIGNAL + 0.1 * np.cos(np.arange(600).reshape(30, 20) ** 2) + 3e4)
    problem = ia.Problem(lambda x, _: x[0] @ x[1], lambda y, X: jnp.sum((y - X) ** 2), args=X)
    result = ia.solve(problem, START, method=method, max_steps=2000)
    least = np.sum(np.linalg.svd(X.astype(float), compute_uv=False)[3:] ** 2)
    U, V = (np.asarray(v, float) for v in result.x)
    assert result.converged == (method is None) == (np.sum((U @ V - X) ** 2) < 1.05 * least)


@pytest.mark.parametrize("wrap", [lambda F: F, pytest.param(jax.jit, marks=pytest.mark.long)])
def test_a_constant_that_hides_in_a_loss_written_as_F(wrap):
    design = np.float32(np.vander(np.linspace(0.5, 1, 50), 4))
    counts = np.random.default_rng(1).poisson(np.exp(design @ [1, -2, 2, 11])).astype("f4")

    def F(w, _):
        logs = design @ w
        return jnp.sum(jnp.exp(logs)) - counts @ logs

    def deviance(w):
        rates = np.exp(design.astype(float) @ np.asarray(w, float))
        return np.sum(rates - counts + xlogy(counts.astype(float), counts / rates))

    result = ia.solve(ia.Problem(F=wrap(F)), np.array([0.0, 0, 0, 12]))
    with jax.enable_x64():
        best = ia.solve(ia.Problem(F=F), np.asarray(result.x, float)).x
    assert result.converged and deviance(result.x) < 1.001 * deviance(best)


def test_a_start_on_a_plateau_is_left():
    t = np.linspace(0, 1, 40)
    problem = ia.Problem(
        h=lambda x, _: x[0] * jnp.exp(-x[1] * t) - 2 * np.exp(-4 * t),
        G=lambda y, _: jnp.sum(y**2),
    )
    result = ia.solve(problem, np.array([2.0, 600.0]))
    assert result.converged and np.allclose(result.x, [2, 4], rtol=1e-3)


def test_an_exact_complex_fit_is_converged():
    rng = np.random.default_rng(2)
    U, V = (rng.normal(size=s) + 1j * rng.normal(size=s) for s in ((12, 2), (2, 9)))
    problem = ia.Problem(
        lambda x, _: x[0] @ x[1], lambda y, X: jnp.sum(jnp.abs(y - X) ** 2), args=U @ V
    )
    result = ia.solve(problem, (U + 0.3, V - 0.3j))
    assert result.converged and np.allclose(result.y, U @ V, atol=1e-4)


def test_only_the_published_method_is_told_to_raise_beta():
    def message(method):
        state = ia.init(ia.Problem(F=lambda x, _: x**2), 1.0, method)
        return ia.Solution(*[None] * 5, ia.Status.DIVERGED, None, None, state).message

    assert "beta" in message(ia.IADMMn()) and "beta" not in message(ia.Adaptive())


@pytest.mark.parametrize("method", [None, pytest.param(ia.IADMMn(), marks=pytest.mark.long)])
def test_an_exact_factorization_is_converged(method):
    rng = np.random.default_rng(0)
    X = np.float32(rng.random((120, 4)) @ rng.random((4, 90)))
    start = ia.problems.factorization_start(jax.random.key(0), X, 4, nonnegative=True)
    result = ia.solve(ia.problems.nmf(X), start, method=method, max_steps=50_000)
    assert result.converged and np.allclose(result.y, X, atol=1e-3)
