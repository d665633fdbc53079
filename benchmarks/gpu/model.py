"""The counts of each form's program for an A100. They are modelled: nothing runs."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import iadmmn_jax as ia
from benchmarks.cases import programs
from benchmarks.cases.factorizations import uniform
from benchmarks.gpu import compiler
from benchmarks.gpu.counts import Program
from benchmarks.tools import peers
from benchmarks.tools.timing import report
from iadmmn_jax.lmf._objective import problem_for
from iadmmn_jax.lmf.fitting import _representations
from iadmmn_jax.lmf.fitting._placement import Placement
from iadmmn_jax.lmf.fitting._task import Task

P = ia.problems
SIDE, RANK = 8192, 64
STARTS, M, N, BATCH_RANK = 256, 200, 1000, 100


class Case(NamedTuple):
    function: Callable
    arguments: tuple
    entries: int  # of one large array on one device, which is the unit of a pass
    devices: int = 1
    split: tuple[int, ...] = ()


def _floats(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


def _square(function, *biases):
    arrays = _floats(SIDE, SIDE), _floats(SIDE, RANK), _floats(RANK, SIDE), *biases
    return Case(function, arrays, SIDE**2)


def _logistic(Y, *x, method=None):
    return ia.solve(P.logistic_mf(Y, c=2.0, reg=4.0), x, method=method).x


def _poisson():
    def solve(counts, *x):
        return ia.solve(P.low_rank(counts, "poisson"), x).x

    return _square(solve, _floats(SIDE), _floats(SIDE))


def _features(count=256):
    def solve(Y, A, B, *x):
        problem = ia.Problem(
            h=lambda x, data: (data[1] @ x[0]) @ (data[2] @ x[1]).T,
            F=lambda x, _: jnp.sum(x[0] ** 2) + jnp.sum(x[1] ** 2),
            G=lambda y, data: jnp.sum(jax.nn.softplus(y) - data[0] * y),
            args=(Y, A, B),
        )
        return ia.solve(problem, x).x

    features, factor = _floats(SIDE, count), _floats(count, RANK)
    return Case(solve, (_floats(SIDE, SIDE), features, features, factor, factor), SIDE**2)


def _lbfgs(Y, *x):
    with jax.named_scope("rounds"):
        return peers.lbfgs(peers.objective, x, (Y, 2.0, 4.0), 100)[0]


def _vmapped():
    arrays = _floats(M, N), _floats(STARTS, M, BATCH_RANK), _floats(STARTS, BATCH_RANK, N)
    return Case(jax.vmap(_logistic, (None, 0, 0)), arrays, STARTS * M * N)


def _multistart():
    def solve(Y, seed):
        init = functools.partial(P.logistic_mf_start, shape=(M, N), rank=BATCH_RANK)
        key = jax.random.key(seed)
        return ia.multistart(P.logistic_mf(Y), init, key, STARTS, batch_size=STARTS).best.x

    return Case(solve, (_floats(M, N), 0), STARTS * M * N)


def _sharded(devices=4):
    return _square(_logistic)._replace(entries=SIDE**2 // devices, devices=devices, split=(0, 1))


def _estimator(form):
    """The problem that `LogisticMF.fit` solves, for its default settings."""
    task = Task.of(ia.LogisticMF().get_params(), uniform(2048, 2048, 0), None, None, None)
    problem = problem_for(
        _representations.data_of(task, form, Placement.of(None)), task.params["biases"]
    )

    def solve(problem, x):
        return ia.solve(problem, x).x

    return Case(solve, (problem, task.first_factors(0)), math.prod(task.table.shape))


def _series(form, length=2000):
    """A smooth series, with a kink on its differences for the forms that take one."""

    def solve(data):
        terms = {"G": lambda y, _: jnp.sum(jnp.sqrt(1 + y**2))}
        if form in ("splitting", "nested"):
            terms = {"g": ia.prox.l1(1.0)}
        problem = ia.Problem(
            h=lambda x, _: jnp.diff(x), F=lambda x, a: jnp.sum((x - a) ** 2), args=data, **terms
        )
        return ia.solve(problem, data, method=ia.Adaptive(form=form)).x

    return Case(solve, (_floats(length),), length)


def _control(steps=3000):
    case = programs.cart(steps)
    return Case(lambda x: ia.solve(case.problem(), x).x, (case.x0,), 3 * steps)


CASES = {
    "logistic": functools.partial(_square, _logistic),
    "optax.lbfgs": functools.partial(_square, _lbfgs),
    "Poisson with biases": _poisson,
    "logistic with features": _features,
    "IADMMn": functools.partial(_square, functools.partial(_logistic, method=ia.IADMMn())),
    "vmap": _vmapped,
    "multistart": _multistart,
    "sharded": _sharded,
    "estimator, dense": functools.partial(_estimator, _representations.Representation.DENSE),
    "estimator, tiled": functools.partial(_estimator, _representations.Representation.TILED),
    **{
        form: functools.partial(_series, form)
        for form in ("joint", "secant", "splitting", "nested")
    },
    "interior": _control,
}


def counts(name):
    """Of a usual step, where a form has steps between its checks; of a sweep; and of a round.

    A round is counted with each of its branches, and one turn of each loop of unknown length.
    """
    case = CASES[name]()
    compiled = compiler.compile_for_gpu(
        case.function, *case.arguments, devices=case.devices, split=case.split
    )
    program, array = Program(compiled.as_text()), 4 * case.entries
    row = {"case": name}
    known = [loop for loop in program.loops("steps") if loop.trips]
    sweeps = [loop for loop in known if "sweeps" in loop.scopes]
    if known:
        step = max(program.turn(loop) for loop in known if loop not in sweeps)
        row |= {"passes": step.bytes / array, "kernels": step.kernels, "waits": step.waits}
        row["spectral calls"] = sum(map(program.spectral_calls, known))
    if sweeps:
        sweep = max(map(program.turn, sweeps))
        row |= {"passes in a sweep": sweep.bytes / array, "kernels in a sweep": sweep.kernels}
        large = [kind for loop in sweeps for kind in program.products(loop, case.entries)]
        row["on tensor cores"] = large.count("bf16") / len(large)
    whole = max(program.turn(loop, rare=1) for loop in program.loops("rounds"))
    row |= {"kernels in a round": whole.kernels, "waits in a round": whole.waits}
    return row | {"temporaries": compiled.memory_analysis().temp_size_in_bytes / array}


def run(out, quick):
    if not compiler.is_installed():
        print("gpu_model is skipped, as XLA's GPU compiler is absent; `make gpu-model` installs it")
        return
    rows = []
    for name in list(CASES)[: 2 if quick else None]:
        rows.append(counts(name))
        print(rows[-1], flush=True)
    report(out, "gpu_model", rows)
