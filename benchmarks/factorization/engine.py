"""What a step and a batch cost."""

from functools import partial

import jax
import jax.numpy as jnp
import optax

import iadmmn_jax as ia
from benchmarks.cases import can_run
from benchmarks.cases.factorizations import drug_target, paper_start, planted, uniform
from benchmarks.tools import peers
from benchmarks.tools.timing import in_turns, report, warm_seconds


def step_seconds(problem, x, method=None, steps=40):
    def run(count):
        return warm_seconds(lambda: ia.solve(problem, x, method=method, tol=0, max_steps=count))

    return (run(steps) - run(0)) / steps


def peak_bytes(function, *inputs):
    """Arguments, results and temporaries of the compiled program, on one device."""
    use = jax.jit(function).lower(*inputs).compile().memory_analysis()
    total = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
    return total - use.alias_size_in_bytes


def solve_bytes(problem, x, method=None):
    return peak_bytes(lambda problem, x: ia.solve(problem, x, method=method), problem, x)


def _instance(m, n, rank):
    Y = uniform(m, n, 0)
    return ia.problems.logistic_mf(Y), jax.device_put(paper_start(Y.shape, rank, 0))


def _three_products(x, steps):
    def body(_, carry):
        U, V, W = carry
        U = W @ V.T / W.shape[1]
        V = U.T @ W / len(W)
        return U, V, U @ V

    return jax.lax.fori_loop(0, steps, body, (*x, jnp.zeros((len(x[0]), x[1].shape[1]))))


def _published_step(quick):
    problem, x = _instance(*((100, 100, 10) if quick else (2000, 2000, 100)))
    whole, empty, *products = in_turns(
        *(partial(ia.solve, problem, x, method=ia.IADMMn(), tol=0, max_steps=n) for n in (50, 0)),
        *(partial(peers.compiled(_three_products, tuned=t), x, 50) for t in (True, False)),
    )
    yield "IADMMn step / its three products", (whole - empty) / min(products)


def _callback(quick):
    problem, x = _instance(*((100, 100, 10) if quick else (1000, 1000, 50)))
    solve = partial(ia.solve, problem, x, max_steps=300)
    watched, plain = in_turns(partial(solve, callback=lambda *_: None), solve)
    yield "solve with a callback / without", watched / plain


def _peers_as_methods(quick):
    """Whether the races could run their peers through `solve`, which also tests the last point."""
    for size, rank in [(40, 4)] if quick else [(200, 20), (1000, 50)]:
        problem, x = _instance(size, size, rank)
        data = problem.args.labels.astype(float), 1.0, 0.25
        plain = ia.Problem(F=peers.objective, args=data)
        solve = partial(ia.solve, plain, x, method=optax.lbfgs(), tol=0, max_steps=100)
        loop = partial(peers.compiled(peers.lbfgs, peers.objective), x, data, 100)
        inside, alone = in_turns(solve, loop)
        yield f"optax.lbfgs, 100 steps at {size}x{size}: in solve / in a bare loop", inside / alone


def _growth(quick):
    small, large = (_instance(m, m, 50) for m in ((60, 190) if quick else (1000, 3162)))
    yield "10 x entries: time per step", step_seconds(*large) / step_seconds(*small)
    yield "10 x entries: memory", solve_bytes(*large) / solve_bytes(*small)
    for method in (ia.Adaptive(), ia.IADMMn()):
        arrays = solve_bytes(*large, method) / (4 * large[0].args.labels.size)
        yield f"{type(method).__name__}: peak memory, in m by n arrays", arrays


def _batches(quick):
    sets = [("planted 26x54", planted(26, 54, 0, 3), 10, 5.0, 0.125, 4 if quick else 32)]
    if not quick and can_run("nr and gpcr"):
        sets = [
            ("nr", drug_target("nr"), *sets[0][2:]),
            ("gpcr", drug_target("gpcr"), 20, 5.0, 0.5, 32),
        ]
    if not quick:
        count = 32 if jax.default_backend() == "cpu" else 256
        sets.append(("random 200x200", uniform(200, 200, 0), 100, 1.0, 0.25, count))
    for name, Y, rank, c, reg, count in sets:
        problem, key = ia.problems.logistic_mf(Y, c, reg), jax.random.key(0)

        def init(key, shape=Y.shape, rank=rank):
            return ia.problems.logistic_mf_start(key, shape, rank)

        starts = [init(k) for k in jax.random.split(key, count)]
        loop, batch = in_turns(
            lambda p=problem, xs=starts: [ia.solve(p, x) for x in xs],
            partial(ia.multistart, problem, init, key, count),
        )
        yield f"loop / multistart, {count} starts, {name}", loop / batch


def run(out, quick):
    parts = (_published_step, _callback, _peers_as_methods, _growth, _batches)
    rows = [{"what": what, "measured": value} for part in parts for what, value in part(quick)]
    report(out, "engine", rows)
