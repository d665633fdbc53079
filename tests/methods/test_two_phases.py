"""The sweeps and the secant steps of a low-rank model, and the verdict that ends them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import iadmmn_jax as ia
from benchmarks.cases import low_rank as models
from iadmmn_jax._stopping._goal import Residuals
from iadmmn_jax._stopping._verdict import Point, Progress, Verdict
from iadmmn_jax._tracing.analyses._growth import growth_of
from iadmmn_jax.methods.adaptive.secant._pairs import PAIRS, Pairs

from ..common import Y, assert_same, close_to, half_squares, start
from .test_low_rank import COUNTS, MASKED, assert_solved, normal, structured

LOGISTIC = ia.problems.logistic_mf(Y, 2.0, 1.0)
POISSON = models.biased(models.poisson, 2, Y=COUNTS, least=models.least_poisson(COUNTS), reg=1.0)
POISSON = POISSON.in_numpy()


@given(st.integers(0, 999), st.integers(0, 2 * PAIRS))
def test_the_compact_form_is_the_update_of_bfgs(seed, count):
    rng = np.random.default_rng(seed)
    root, gradient, first = rng.normal(size=(9, 30)), rng.normal(size=9), rng.uniform(1, 2, 9)
    moves, hessian = rng.normal(size=(count, 9)), root @ root.T / 30
    pairs, inverse = Pairs.empty(jnp.zeros(9)), np.diag(first)
    for move in moves:
        pairs = jax.jit(Pairs.added)(pairs, move, hessian @ move, move @ hessian @ move, True)
    for move in moves[-PAIRS:]:
        curvature = move @ hessian @ move
        left = np.eye(9) - np.outer(move, hessian @ move) / curvature
        inverse = left @ inverse @ left.T + np.outer(move, move) / curvature
    shares = pairs.shares(gradient)
    plain = first * (gradient - pairs.explained(shares))
    assert_same(plain + pairs.correction(shares, plain), inverse @ gradient, atol=1e-4)


@pytest.mark.parametrize(
    ("G", "expected"),
    [
        (lambda y: jax.nn.softplus(y) - y, (None, False)),
        (lambda y: jnp.sqrt(1 + y**2), (None, False)),
        (lambda y: jnp.log1p(y**2) / 3, (None, False)),
        (lambda y: jnp.exp(y) - y, ("exp", False)),
        (lambda y: y**4, ("integer_pow", False)),
        (lambda y: y - jnp.log(y + 1e-9), ("log", True)),
        (lambda y: jnp.exp(y) + 2 / y, ("exp", True)),
    ],
)
def test_curvature_without_a_bound_is_seen(G, expected):
    assert growth_of(lambda y: G(y).sum(), jnp.ones(3)) == expected


def test_explain_says_why_there_are_no_sweeps():
    phases = {
        "sweeps, and then secant steps": MASKED.in_numpy(),
        "alone, as `exp` leaves G's curvature without a bound": POISSON,
        "alone, as the entries are listed": structured("listed"),
        "alone, as an entry of h depends on several rows": structured("symmetric"),
        "alone, as h is more than one product": structured("CP"),
    }
    for words, model in phases.items():
        assert words in ia.explain(model.problem(), model.x)


def test_sweeps_hand_over_to_steps_that_only_descend():
    result = ia.solve(LOGISTIC, start(), history=300)
    objective, beta = (np.asarray(v)[: result.steps + 1] for v in result.history[::4])
    swept = np.count_nonzero(beta)
    assert result.converged and 6 <= swept < result.steps and not beta[swept:].any()
    assert np.diff(objective[swept:]).max() < 1e-5 * objective[-1]


def test_a_round_of_sweeps_that_is_not_finite_is_dropped():
    early = ia.solve(LOGISTIC, start(), max_steps=7).state
    sweeps = early._iterate.sweeps
    spoilt = sweeps._replace(split=sweeps.split._replace(y=sweeps.split.y * jnp.nan))
    state = type(early)(**vars(early) | {"_iterate": early._iterate._replace(sweeps=spoilt)})
    cut, whole = (ia.solve(LOGISTIC, state, max_steps=steps) for steps in (5, 1000))
    assert_same(cut.x, ia.solve(LOGISTIC, start(), max_steps=6).x)
    assert np.isfinite(cut.residuals.worst) and whole.converged
    assert whole.objective == close_to(ia.solve(LOGISTIC, start()).objective, 1e-4)


@pytest.mark.parametrize(("problem", "x0"), [(LOGISTIC, start()), (POISSON.problem(), POISSON.x)])
def test_a_run_that_is_cut_anywhere_ends_as_an_unbroken_one(problem, x0):
    whole = ia.solve(problem, x0)
    nudged = int(whole.state._monitor.verdict.nudged_at)
    assert whole.converged and 0 < nudged < whole.steps
    for steps in (0, 1, 13, nudged, nudged + 1):
        cut = ia.solve(problem, x0, max_steps=steps)
        assert cut.status == ia.Status.MAX_STEPS
        resumed = ia.solve(problem, cut)
        assert resumed.converged and resumed.steps == whole.steps
        assert_same(resumed.x, whole.x, rtol=0, atol=0)
    assert_same(whole.x, ia.solve(problem, x0, tol=0, max_steps=nudged).x, rtol=0, atol=0)
    assert ia.solve(problem, x0, tol=0, max_steps=300).state._monitor.verdict.nudged_at == -1


def test_a_loop_of_steps_converges():
    state = ia.init(LOGISTIC, start())
    for _ in range(int(ia.solve(LOGISTIC, start()).steps)):
        state = ia.step(LOGISTIC, state)
    assert ia.solve(LOGISTIC, state, max_steps=0).converged


def test_a_run_that_slows_as_one_over_k_has_not_stopped_gaining():
    """Its gain in a round is negligible from step 3500, but 1e-5 is left until step 100,000."""

    def after(verdict, steps):
        gain = 1 / steps - 1 / (steps + 12)
        progress, now = Progress(1.0, 0.0, gain), Point(1 + 1 / steps, Residuals(1e-6, 0.0, 0.0))
        verdict = verdict.after(progress, now, now, steps=steps, period=6, stuck=False, tol=1e-4)[0]
        return verdict, verdict.converged

    steps = jnp.arange(12, 60_000, 12, dtype=jnp.int32)
    converged = jax.lax.scan(after, Verdict.first(jnp.float32, False), steps)[1]
    assert 33_000 < steps[np.argmax(converged)] < 50_000


TABLE = np.float32(np.abs(normal((25, 3))[0]) @ np.abs(normal((3, 20))[0]) * 10)
TABLE += 0.01 * np.random.default_rng(0).random(TABLE.shape, np.float32)


@pytest.mark.parametrize("kind", ["ones", "zeros", "zero column"])
def test_a_symmetric_start_is_left(kind):
    U, V = map(
        np.array, ia.problems.factorization_start(jax.random.key(0), TABLE, 3, nonnegative=True)
    )
    best = ia.solve(ia.problems.nmf(TABLE), (U, V))
    U[:, 0] = V[0] = 0
    x0 = (U, V) if kind == "zero column" else (0 * U + (kind == "ones"), 0 * V + (kind == "ones"))
    result = ia.solve(ia.problems.nmf(TABLE), x0)
    assert result.converged and result.objective == close_to(best.objective, 1e-2)


@pytest.mark.parametrize("padding", [-1, 30])
def test_a_padded_list_is_solved_as_it_is_written(padding):
    rng = np.random.default_rng(0)
    i, j = (rng.integers(length, size=400, dtype=np.int32) for length in (30, 40))

    def h(x, _):
        picked = x[0].at[rows].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return jnp.sum(picked * x[1][j], 1)

    data, rows = {"Y": np.log1p(COUNTS[i, j]), "reg": 0.5}, np.where(j < 4, padding, i)
    model = models.Model(h, models.squares, data, normal((30, 2), (40, 2)))
    result = assert_solved(model := model.in_numpy())
    assert result.objective == close_to(model.objective(result.x, model.data), 1e-6)


@pytest.mark.parametrize("unit", [1e3, 1e5])
def test_a_column_in_large_units_does_not_hide_the_others(unit):
    data = TABLE + np.float32(normal(TABLE.shape)[0] / 3)
    data[:, 0] *= unit
    x0 = ia.problems.low_rank_start(jax.random.key(0), data, 3, biases=False)
    result = ia.solve(ia.problems.low_rank(data, reg=0.0, biases=False), x0)
    least = np.sum(np.linalg.svd(np.float64(data), compute_uv=False)[3:] ** 2) / 2
    assert result.converged and result.objective == close_to(least, 1e-2)


def test_two_tables_in_unlike_units_share_a_factor():
    units, tables = (1e3, 1e-2), (TABLE[:, :14], TABLE[:, 14:])
    problem = ia.Problem(
        h=lambda x, _: (x[0] @ x[1], x[0] @ x[2]),
        G=lambda y, _: sum(half_squares(y[k] / units[k] - tables[k], None) for k in (0, 1)),
        F=lambda x, _: models.ridge((x[0], x[1] / units[0], x[2] / units[1]), {"reg": 0.1}),
    )
    result = ia.solve(problem, normal((25, 3), (3, 14), (3, 6)))
    values = np.linalg.svd(TABLE, compute_uv=False)
    least = np.sum(values[:3] / 10 - 0.005) + np.sum(values[3:] ** 2) / 2
    assert result.converged and result.objective == close_to(least, 1e-3)


def test_a_topic_model_stays_on_its_simplex():
    def on_simplex(v, step):
        return jax.vmap(lambda row: ia.prox.simplex().prox(row, step))(v)

    rows = ia.prox.Term(lambda v: 0 * v.sum(), on_simplex, convex=True)
    model = models.nonnegative(models.kullback_leibler, COUNTS + 1, 2).in_numpy()
    free = assert_solved(model)
    x0 = model.x[0] / model.x[0].sum(1, keepdims=True), model.x[1]
    lengths = np.sum(COUNTS + 1, 1, keepdims=True, dtype="f") / 40
    held = model._replace(G=lambda z, d: model.G(lengths * z, d), f=(rows, model.f[1]))
    result = ia.solve(held.problem(), x0)
    assert result.converged and result.objective == close_to(free.objective, 1e-3)
    assert_same(result.x[0].sum(1), np.ones(30), atol=1e-5)
