"""An array that a user hands over keeps its values, or is refused by name."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse

import iadmmn_jax as ia
from iadmmn_jax._util._arrays import take

X = np.outer([1.0, 0, 2], [3.0, 0, 1, 2])
LOST = {
    "would wrap round": np.array([3, 5, 7]) * 10**9,
    "overflows in float32": np.array([1e40, 1, np.inf]),
    "vanishes in float32": np.array([1e-50, 0, -2e-50]),
    "has masked entries": np.ma.masked_values([1.0, -999, 3], -999),
}
CONTAINERS = [
    pd.DataFrame,
    lambda X: pd.DataFrame(X).convert_dtypes(),
    lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    sparse.csr_array,
    sparse.coo_matrix,
    np.ma.asarray,
    np.ndarray.tolist,
    lambda X: X.astype(int),
]


def mean_of(data):
    return ia.Problem(F=lambda x, data: jnp.sum((x - data["reads"]) ** 2), args={"reads": data})


@given(arrays.arrays(st.sampled_from(["i8", "u8", "f8", "i2", "?", "f4"]), st.integers(1, 4)))
def test_what_is_taken_keeps_its_values(array):
    try:
        held = np.asarray(jnp.asarray(take("data", array, np.dtype("f4"))))
    except ValueError as error:
        assert "data" in str(error) and array.dtype.itemsize == 8
        return
    if array.dtype.kind != "f":
        assert held.tolist() == array.tolist()
        return
    finite = np.isfinite(array)
    np.testing.assert_array_equal(held[~finite], array[~finite])
    largest = np.abs(array[finite]).max(initial=0)
    np.testing.assert_allclose(held[finite], array[finite], rtol=0, atol=2e-7 * largest)


@pytest.mark.parametrize("fate", LOST)
def test_args_that_would_be_lost(fate):
    with pytest.raises(ValueError, match=rf"args\['reads'\].*{fate}"):
        ia.solve(mean_of(LOST[fate]), 0.0)


@pytest.mark.parametrize("fate", list(LOST)[1:])
def test_starts_and_ready_made_data_that_would_be_lost(fate):
    data = LOST[fate]
    with pytest.raises(ValueError, match=f"x0.*{fate}"):
        ia.solve(mean_of(1.0), data)
    if np.ma.is_masked(data):
        assert ia.problems.nmf(data[None]).args.entries.weights.tolist() == [[True, False, True]]
    else:
        with pytest.raises(ValueError, match=f"X.*{fate}"):
            ia.problems.nmf(data[None, :2])
    with pytest.raises(ValueError, match=f"intensities.*{fate}"):
        ia.problems.phase_retrieval(np.eye(3), data)
    with pytest.raises(ValueError, match=f"targets.*{fate}"):
        ia.problems.regression(lambda x, t: x[0] * t, np.ones(3), data)


class Holder:
    def __init__(self, reads):
        self.reads = reads

    def __call__(self, x, _):
        return jnp.sum((x - self.reads[:, None]) ** 2)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("fate", list(LOST)[:3])
def test_closed_over_data_that_would_be_lost(fate):
    reads = LOST[fate]

    def with_keyword(x, _, reads):
        return jnp.sum((x - reads) ** 2)

    for F in (
        lambda x, _: jnp.sum((x - reads) ** 2),
        functools.partial(with_keyword, reads=reads),
        Holder(reads),
    ):
        with pytest.raises(ValueError, match=f"reads, which F closes over.*{fate}"):
            ia.explain(ia.Problem(F=F), 0.0)


def test_closed_over_data_that_the_function_converts_itself():
    reads = LOST["would wrap round"]
    assert ia.solve(ia.Problem(F=lambda x, _: jnp.sum((x - reads / 1e9) ** 2)), 0.0).x == (
        pytest.approx(5)
    )


def test_large_whole_numbers_fit_in_64_bits(x64):
    assert ia.solve(mean_of(LOST["would wrap round"]), 0.0).x == pytest.approx(5e9)


def test_large_whole_numbers_as_measurements_and_bounds():
    reads = LOST["would wrap round"]
    np.testing.assert_array_equal(ia.problems.nmf(reads[None]).args.entries.values[0], reads)
    problem = ia.Problem(F=lambda x, _: jnp.sum(x**2), f=ia.prox.box(reads, 1e300))
    np.testing.assert_allclose(ia.solve(problem, 2 * reads).x, reads, rtol=1e-6)


@pytest.mark.parametrize("container", CONTAINERS)
def test_ready_made_data_in_any_container(container):
    np.testing.assert_array_equal(ia.problems.nmf(container(X)).args.entries.values, X)
    np.testing.assert_array_equal(ia.problems.phase_retrieval(container(X), X[:, 0]).args.A, X)
    np.testing.assert_array_equal(ia.problems.logistic_mf(container(1.0 * (X > 0))).args[0], X > 0)
    starts = (ia.problems.factorization_start(jax.random.key(0), v, 2) for v in (X, container(X)))
    np.testing.assert_array_equal(*(start[0] for start in starts))


def test_a_frame_as_args_and_as_the_start():
    np.testing.assert_allclose(ia.solve(mean_of(pd.DataFrame(X)), pd.DataFrame(0 * X)).x, X, 1e-5)
    with pytest.raises(TypeError, match=r"args\['reads'\].*column 'site'"):
        ia.solve(mean_of(pd.DataFrame({"site": ["a"], "count": [1]})), 0.0)


def test_a_masked_entry_of_a_logistic_table_is_missing():
    Y = np.ma.masked_equal([[1, 9], [0, 1]], 9)
    labels = ia.problems.logistic_mf(Y).args.labels
    np.testing.assert_array_equal(labels, ia.problems.logistic_mf(Y.data, mask=~Y.mask).args.labels)
