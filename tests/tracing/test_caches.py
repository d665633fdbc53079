"""Two problems that differ never share a result."""

import gc
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iadmmn_jax as ia
from iadmmn_jax._engine._checksum import checksum
from iadmmn_jax._model.binding._bind import trace_problem

from ..common import Y, close_to, half_squares, logistic, start


def with_a_custom_jvp(data):
    misfit = jax.custom_jvp(lambda x: x**3 - data)
    misfit.defjvp(lambda x, dx: (misfit(*x), 3 * x[0] ** 2 * dx[0]))
    return misfit


def with_a_jit(data):
    return jax.jit(lambda x: x**3 - data)


def with_a_custom_vjp(data):
    """As F, where a reverse derivative is all that the gradient needs."""
    loss = jax.custom_vjp(lambda x: jnp.sum(x**4 / 4 - data * x))
    loss.defvjp(lambda x: (jnp.sum(x**4 / 4 - data * x), x), lambda x, g: (g * (x**3 - data),))
    return loss


@pytest.mark.parametrize("make", [with_a_custom_jvp, with_a_jit, with_a_custom_vjp])
def test_functions_that_keep_their_data_to_themselves(make):
    for root in (2.0, 3.0):
        function = make(jnp.full(2, root**3))
        call = lambda x, _, function=function: function(x[0])  # noqa: E731
        parts = (
            (lambda x, _: 0.0, half_squares, call)
            if make is with_a_custom_vjp
            else (call, half_squares)
        )
        result = ia.solve(ia.Problem(*parts), (np.ones(2),))
        assert result.converged and np.allclose(result.x[0], root, rtol=1e-4)


def test_a_library_s_custom_rule_does_not_stop_sharing(compilations):
    for data in (1.0, 2.0):
        compilations.clear()
        problem = ia.Problem(lambda x, a: jax.nn.softplus(x[0]) - a, half_squares, args=data)
        assert ia.solve(problem, (0.0,)).x[0] == pytest.approx(np.log(np.expm1(data)), rel=1e-4)
    assert not compilations


def test_a_new_problem_sees_its_functions_as_they_are_now():
    class Line:
        def __call__(self, x, t):
            return self.slope * x[0] * t

        def h(self, x, _):
            return self(x, 1.0) - 6

    line, kept = Line(), []
    for line.slope in (2.0, 3.0):
        kept += [ia.Problem(line.h, half_squares), ia.problems.regression(line, 1.0, 6.0)]
        gc.collect()
        for problem in kept[-2:]:
            assert ia.solve(problem, (1.0,)).x[0] == pytest.approx(6 / line.slope, rel=1e-4)


def test_the_checksum_sees_flipped_signs_swaps_and_last_digits(x64):
    data = np.array([1.0, 1.0, -1.0, 2.0])
    variants = [data, data * [-1, -1, 1, 1], data[::-1], np.nextafter(data, 9)]
    problems = [ia.Problem(lambda x, a: x[0] - a, half_squares, args=v) for v in variants]
    assert len({int(checksum(trace_problem(p, (jnp.zeros(4),)))) for p in problems}) == len(
        variants
    )


def test_a_resumed_result_belongs_to_the_new_problem_even_if_the_checksum_misses():
    def problem(labels):
        loss = jax.jit(lambda W: jnp.sum(jax.nn.softplus(W) - labels * W))
        ridge = lambda x, _: (jnp.sum(x[0] ** 2) + jnp.sum(x[1] ** 2)) / 2  # noqa: E731
        return ia.Problem(lambda x, _: x[0] @ x[1], lambda W, _: loss(W), ridge)

    changed = Y ^ np.eye(*Y.shape, dtype=bool)
    first = ia.solve(problem(jnp.asarray(Y)), start())
    second = ia.solve(problem(jnp.asarray(changed)), first)
    value, gradient = logistic(*second.x, changed, 1, 1)
    assert second.converged and second.objective == close_to(value, 1e-5)
    assert max(np.abs(g).max() for g in gradient) < 0.01


def test_a_first_use_inside_jit_does_not_make_it_trace_twice():
    code = """
import jax, iadmmn_jax as ia
traces = []
twice = jax.jit(lambda x: traces.append(ia.solve) or 2 * x)
twice(1), twice(1)
assert len(traces) == 1
"""
    subprocess.run([sys.executable, "-c", code], check=True)
