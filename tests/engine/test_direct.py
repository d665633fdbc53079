"""A solve that is called from Python goes in short calls."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import iadmmn_jax as ia
from benchmarks.cases.factorizations import uniform
from benchmarks.gpu.counts import Program
from iadmmn_jax._engine import _direct

from ..common import assert_same
from .test_solve import CASES, every_form

INTERRUPTED = """
import os, signal, threading
import jax.numpy as jnp
import iadmmn_jax as ia

signal.signal(signal.SIGINT, signal.default_int_handler)
problem = ia.Problem(lambda x, _: jnp.exp(x) - 2, lambda y, _: y @ y)
ia.solve(problem, jnp.ones(50), tol=0, max_steps=1)
try:
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    ia.solve(problem, jnp.ones(50), tol=0, max_steps=2**31 - 1)
except KeyboardInterrupt:
    print(ia.solve(problem, jnp.ones(50)).converged)
"""


@every_form
def test_pauses_change_nothing_and_compile_nothing(problem, x0, method, compilations, monkeypatch):
    unbroken = ia.solve(problem, x0, method=method, max_steps=100)
    calls, rounds = [], _direct.rounds
    monkeypatch.setattr(_direct, "rounds", lambda *given: calls.append(1) or rounds(*given))
    monkeypatch.setattr(_direct, "_FIRST_STEPS", 1)
    monkeypatch.setattr(_direct, "_GROWTH", 1)
    compilations.clear()
    paused = ia.solve(problem, x0, method=method, max_steps=100)
    assert not compilations and len(calls) > 2
    assert_same(paused, unbroken)


def test_resuming_compiles_only_its_beginning_and_spares_what_it_is_given(compilations):
    problem, x0, _ = CASES["alternating"]
    x0 = tuple(map(jnp.array, x0))
    first = ia.solve(problem, x0, max_steps=7)
    compilations.clear()
    once, twice = (ia.solve(problem, first, max_steps=7) for _ in range(2))
    assert len(compilations) <= 1
    assert_same(once, twice)
    assert_same(first, ia.solve(problem, x0, max_steps=7))


def _first_call(name):
    Y, key, P = uniform(200, 300, 0), jax.random.key(0), ia.problems
    if name == "logistic":
        return P.logistic_mf(Y), P.logistic_mf_start(key, Y.shape, 10)
    if name == "Poisson":
        return P.low_rank(Y, "poisson"), P.low_rank_start(key, Y, 10, "poisson")
    return P.nmf(1.0 * Y), P.factorization_start(key, 1.0 * Y, 10, nonnegative=True)


@pytest.mark.heavy
@pytest.mark.long
@pytest.mark.parametrize(("name", "budget"), [("logistic", 288), ("Poisson", 345), ("NMF", 308)])
def test_the_rounds_of_a_factorization_keep_their_budget_of_kernels(name, budget, monkeypatch):
    """Each takes about 10 ms to compile. A budget is up to a tenth above JAX 0.12's count."""
    calls, rounds = [], _direct.rounds
    monkeypatch.setattr(
        _direct, "rounds", lambda *given: calls.append(rounds.lower(*given)) or rounds(*given)
    )
    ia.solve(*_first_call(name), max_steps=1)
    program = Program(calls[0].compile().as_text())
    assert 0 < sum(one.operation == "fusion" for one in program.instructions()) <= budget


@pytest.mark.long
def test_ctrl_c_ends_the_run():
    command = [sys.executable, "-c", INTERRUPTED]
    assert subprocess.check_output(command, text=True, timeout=300) == "True\n"
