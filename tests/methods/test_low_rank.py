"""The alternating form on low-rank models that users write themselves, and `explain`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import kl_div

import iadmmn_jax as ia
from benchmarks.cases import low_rank as models
from benchmarks.cases.factorizations import planted
from benchmarks.factorization.spellings import spellings
from benchmarks.verdicts import claims_low_rank
from iadmmn_jax._engine._solve import prepare
from iadmmn_jax._model._model import Model, Reduced
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util import _hardware

from ..common import assert_same, close_to, half_squares

rng = np.random.default_rng(0)
LABELS, SEEN = 1.0 * planted(30, 40, 0, 2), 1.0 * (rng.random((30, 40)) < 0.8)
MASKED = models.biased(models.logistic, 2, Y=LABELS, weights=SEEN, reg=1.0)
SPELLINGS = list(spellings(MASKED))
COUNTS = 1.0 * rng.poisson(np.exp(rng.normal(size=(30, 2)) @ rng.normal(size=(2, 40)) - 1))


def normal(*shapes):
    return tuple(0.3 * np.random.default_rng(k).normal(size=s) for k, s in enumerate(shapes))


def assert_solved(model, **settings):
    result = ia.solve(model.problem(), model.x, **settings)
    assert result.form == "alternating" and result.converged
    assert claims_low_rank.gain(model, result.x) < 1e-5
    return result


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gets_the_same_factors(name):
    text = ia.explain(*spellings(MASKED.on_device())[name])
    assert text.startswith("form: alternating") and text.count(" rows of 3") == 2


@pytest.mark.parametrize("name", ["dict", "losses and mask in h", "mask as indices"])
@pytest.mark.long
def test_spellings_take_the_same_steps(name, x64):
    written = spellings(MASKED.on_device(float))
    one, other = (ia.solve(*written[k], tol=0, max_steps=20) for k in ("tuple", name))
    assert_same(one.x, other.x, atol=1e-9)
    problem = written[name][0]
    assert_same(other.y, problem.h(other.x, problem.args), atol=1e-12)


@pytest.mark.long
def test_an_intercept_does_not_slow_the_end(x64):
    written = spellings(MASKED.on_device(float))
    plain, other = (ia.solve(*written[name]) for name in ("tuple", "an intercept"))
    assert other.converged and other.steps < 2 * plain.steps


def test_the_form_is_the_same_under_jit_vmap_and_grad():
    model, forms = MASKED.on_device(), []

    def objective(weights):
        result = ia.solve(model._replace(data=model.data | {"weights": weights}).problem(), model.x)
        forms.append(result.form)
        return result.objective

    heavy = model.data["weights"].at[0, 0].set(1e6)
    jax.eval_shape(jax.vmap(objective), heavy[None])
    jax.eval_shape(jax.grad(objective), heavy)
    direct = ia.explain(model._replace(data=model.data | {"weights": heavy}).problem(), model.x)
    assert forms == ["alternating"] * 2 and direct.startswith("form: alternating")


def structured(name):
    graph, (A, B) = np.maximum(LABELS[:, :30], LABELS[:, :30].T), normal((30, 6), (40, 5))
    tensor, (i, j) = 1.0 * (np.random.default_rng(1).random((4, 12, 12)) < 0.3), np.nonzero(SEEN)
    h, Y, shapes = {
        "symmetric": (lambda x, d: x[0] @ x[0].T + x[1][:, None] + x[1], graph, [(30, 3), (30,)]),
        "features": (lambda x, d: 4 * (A @ x[0]) @ (B @ x[1]).T, LABELS, [(6, 2), (5, 2)]),
        "CP": (lambda x, d: jnp.einsum("ir,jr,kr->ijk", *x), tensor, [(4, 2), (12, 2), (12, 2)]),
        "RESCAL": (
            lambda x, d: jnp.einsum("ir,krs,js->kij", *x, x[0]),
            tensor,
            [(12, 2), (4, 2, 2)],
        ),
        "listed": (lambda x, d: (x[0][i] * x[1][j]).sum(1), LABELS[i, j], [(30, 2), (40, 2)]),
    }[name]
    return models.Model(h, models.logistic, {"Y": Y, "reg": 0.3}, normal(*shapes)).on_device()


@pytest.mark.parametrize("name", ["symmetric", "features", "CP", "RESCAL", "listed"])
@pytest.mark.long
def test_structured_models_reach_a_minimum(name):
    assert_solved(structured(name))


def test_a_long_list_is_taken_in_parts_with_the_same_result(monkeypatch, x64):
    model = structured("listed").on_device(float)
    view = LowRank(Reduced(Model(prepare(model.problem(), model.x, None)[0])), model.x)
    factor, weights = view.factors[0], 1 + model.data["Y"]

    def product(x):
        return factor.jacobian(x).squares(weights)

    assert "scan" not in str(jax.make_jaxpr(lambda x: product(x))(model.x))
    whole = product(model.x)
    monkeypatch.setattr(_hardware, "_CPU", _hardware._CPU._replace(list_part=2 * 97))
    assert "scan" in str(jax.make_jaxpr(lambda x: product(x))(model.x)) and len(weights) % 97
    assert_same(product(model.x), whole, atol=1e-12)


def test_closed_over_indices_join_the_biases_to_their_factors():
    i, j = np.nonzero(SEEN)
    problem = ia.Problem(
        lambda x, _: models.listed(x, {"rows": i, "columns": j}) - LABELS[i, j], half_squares
    )
    text = ia.explain(problem, MASKED.x)
    assert "entries are listed" in text and text.count(" rows of 3") == 2


@pytest.mark.long
def test_deep_counts_converge_from_zero_biases(x64):
    Y = 1.0 * rng.poisson(1000 * (COUNTS + 0.5))
    model = models.biased(models.poisson, 4, Y=Y, least=models.least_poisson(Y), reg=0.1)
    assert assert_solved(model.on_device(float)).steps < 1500


@pytest.mark.parametrize(("scales", "kept"), [(2, 1), (0, 0.05)])
def test_uneven_weights_are_solved(scales, kept):
    rng = np.random.default_rng(0)
    weights = np.outer(*(np.exp(scales * rng.normal(size=n)) for n in COUNTS.shape))
    weights *= rng.random(COUNTS.shape) < kept
    model = models.biased(models.squares, 2, Y=np.log1p(COUNTS), weights=weights, reg=1.0)
    assert_solved(model.on_device())


@pytest.mark.parametrize(
    "G",
    [
        models.kullback_leibler,
        pytest.param(lambda z, d: kl_div(d["Y"], z).sum(), marks=pytest.mark.long),
        pytest.param(
            lambda z, d: (z - d["Y"] * jnp.log(z + 1e-10) - d["least"]).sum(),
            marks=pytest.mark.long,
        ),
    ],
    ids=["xlogy", "kl_div", "epsilon"],
)
def test_kullback_leibler_factors_with_exact_zeros(G):
    Y = COUNTS * np.kron(np.eye(2), np.ones((15, 20)))
    result = assert_solved(models.nonnegative(G, Y, 4).on_device())
    assert result.steps < 200 and np.mean(result.y == 0) > 0.2


@pytest.mark.long
def test_a_warm_start_from_vanished_factors_leaves_the_saddle():
    def problem(reg):
        return MASKED._replace(data=MASKED.data | {"reg": reg}).on_device().problem()

    x0 = MASKED.on_device().x
    shrunk = ia.solve(problem(30.0), x0)
    assert np.abs(shrunk.x["U"]).max() < 1e-3
    tiny = shrunk.x | {name: 1e-12 * shrunk.x[name] for name in "UV"}
    cold = ia.solve(problem(2.0), x0)
    assert np.abs(cold.x["U"]).max() > 0.1
    for warm in (shrunk, tiny):
        assert ia.solve(problem(2.0), warm).objective == close_to(cold.objective, 5e-4)


@pytest.mark.long
def test_large_members_of_a_vmap_run_one_by_one():
    Y = planted(140, 130, 0, 2)
    x0 = ia.problems.logistic_mf_start(jax.random.key(0), Y.shape, 2)

    def objective(reg):
        return ia.solve(ia.problems.logistic_mf(Y, reg=reg), x0).objective

    regs = jnp.array([1.0, 4.0, 9.0])
    batched = jax.jit(jax.vmap(objective)).lower(regs)
    assert "tensor<3x140x130xf32>" not in batched.as_text()
    assert_same(batched.compile()(regs), np.array([objective(float(r)) for r in regs]), rtol=1e-5)


@pytest.mark.parametrize(("family", "precision"), [("Huber", "float32"), ("Poisson", "float64")])
@pytest.mark.heavy
@pytest.mark.long
def test_a_sample_of_the_claims(family, precision):
    counts = claims_low_rank.tally(family, precision, range(12))
    assert counts["false claims"] == 0 and counts["solved and converged"] == 12


def test_explain_names_what_keeps_a_faster_form_away(compilations):
    model = MASKED.on_device()
    problem, x0 = model.problem(), model.x
    compilations.clear()
    bent = dataclasses.replace(
        problem, h=lambda x, d: models.with_biases(x | {"V": x["V"] ** 3}, d)
    )
    text = ia.explain(bent, x0)
    assert text.startswith("form: joint") and "alternating: x['V'] is not a factor of h" in text
    coupled = dataclasses.replace(problem, G=lambda z, d: jax.nn.logsumexp(z, 1).sum())
    assert "alternating: G is not a sum of functions of one entry" in ia.explain(coupled, x0)
    hinted = dataclasses.replace(problem, hints=ia.Hints(even_curvature=False))
    assert "alternating: the curvature is hinted to be uneven" in ia.explain(hinted, x0)
    assert "factor x['U'] with x['a']: 30 rows of 3" in ia.explain(problem, x0)
    assert ia.explain(problem, x0, ia.IADMMn()) == "form: published"
    assert not any("solve" in str(details) for details in compilations)


FIT = ia.Problem(lambda x, _: jnp.exp(x) - jnp.array([1.0, 2.0]), half_squares)
BOUNDED = ia.Problem(F=lambda x, _: jnp.sum((x - 2) ** 2), g=ia.prox.box(0, 1))


@pytest.mark.parametrize(
    ("problem", "form", "answer"),
    [
        (FIT, "secant", [0, np.log(2)]),
        (BOUNDED, "nested", [1, 1]),
        (BOUNDED, "splitting", [1, 1]),
    ],
)
@pytest.mark.long
def test_a_form_can_be_forced(problem, form, answer):
    result = ia.solve(problem, np.ones(2) / 2, method=ia.Adaptive(form=form))
    assert result.converged and f"form={form!r}" in str(result)
    np.testing.assert_allclose(result.x, answer, atol=1e-3)
    assert ia.explain(problem, np.ones(2), ia.Adaptive(form)).startswith(f"form: {form}, as forced")


@pytest.mark.parametrize(
    ("problem", "form", "reason"),
    [
        (FIT, "alternating", "passes through `exp`|has rows"),
        (FIT, "interior", "there is no g"),
        (BOUNDED, "joint", "there is a g"),
        (dataclasses.replace(FIT, f=ia.prox.nonnegative()), "secant", "there is a term"),
        (dataclasses.replace(FIT, g=ia.prox.l1()), "splitting", "h is not affine"),
        (FIT, "quick", "form must be one of"),
    ],
)
def test_a_form_that_cannot_apply_names_the_condition(problem, form, reason):
    with pytest.raises(ValueError, match=reason):
        ia.solve(problem, np.ones(2), method=ia.Adaptive(form=form))
