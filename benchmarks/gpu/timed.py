"""One report on the device in use: its answers, and its speed beside L-BFGS.

It needs only the package's own dependencies, and no data. Each row is saved as it is measured, and
no case begins that would end after the time is up.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import iadmmn_jax as ia
from benchmarks.cases import low_rank
from benchmarks.tools import peers, races
from benchmarks.tools.timing import once, report, seconds

SECONDS = 480
_ITS_STEPS = 400  # of L-BFGS; at the largest size it has time for no more


def _logits(m, n, rank):
    keys = jax.random.split(jax.random.key(0), 2)
    U, V = jax.random.normal(keys[0], (m, rank)), jax.random.normal(keys[1], (rank, n))
    return U @ V / rank**0.5


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _labels(m, n, rank):
    chances = jax.nn.sigmoid(2 * _logits(m, n, rank) - 3)
    return jax.random.bernoulli(jax.random.key(1), chances).astype(jnp.float32)


def _logistic(m, n, rank):
    x = ia.problems.logistic_mf_start(jax.random.key(2), (m, n), rank, jnp.float32)
    return races.logistic_on(_labels(m, n, rank), 2.0, 4.0, x)


def _poisson(m, n, rank):
    Y = np.random.default_rng(0).poisson(np.exp(_logits(m, n, rank) - 1)).astype(np.float32)
    model = low_rank.biased(low_rank.poisson, rank, Y=Y, least=low_rank.least_poisson(Y), reg=2.0)
    return races.of_model(model.in_numpy())


def _race(make, *size):
    """It agrees if it converges, and to no more than 0.1% above the end of L-BFGS."""
    contest = make(*size)
    peer = races.Peer(contest, _ITS_STEPS)
    run = races.ours(contest, peer.end)
    whole, near = (
        peer.fastest(target)[2] for target in (peer.finish_for(run.objective), run.target)
    )
    above = run.objective / peer.end - 1
    return {
        "status": run.status,
        "steps": run.steps,
        "first call, s": run.first,
        "to the end, s": run.warm,
        "to 0.1%, s": run.near,
        "to the end, its / ours": whole / run.warm,
        "to 0.1%, its / ours": near / run.near,
        "our end over its, %": 100 * above,
        "agrees": run.status == "CONVERGED" and above < races.GAP,
    }


def _restarts(count, m, n, rank):
    """L-BFGS runs them under `vmap`, until its median start is as low as ours."""
    contest, key = _logistic(m, n, rank), jax.random.key(3)
    problem = contest.problem(contest.data)
    init = functools.partial(ia.problems.logistic_mf_start, shape=(m, n), rank=rank)

    def ours():
        return ia.multistart(problem, init, key, count, compact=True).all

    first, warm, ends = once(ours), seconds(ours), ours()
    xs, our_end = jax.vmap(init)(jax.random.split(key, count)), float(np.median(ends.objective))
    times, its_ends = [], []
    for armijo in (False, True):
        solver = functools.partial(peers.lbfgs, contest.objective, armijo=armijo)
        theirs = functools.partial(jax.jit(jax.vmap(solver, (0, None, None))), xs, contest.data)
        curve = np.median(theirs(_ITS_STEPS)[1][:, :_ITS_STEPS], 0)
        its_ends.append(np.nanmin(curve))
        steps = races.first_at(curve, max(our_end, its_ends[-1]) * (1 + races.END))
        times.append(seconds(functools.partial(theirs, steps)))
    above, converged = our_end / min(its_ends) - 1, int(ends.converged.sum())
    fair = [
        t for t, end in zip(times, its_ends, strict=True) if end < min(its_ends) * (1 + races.GAP)
    ]
    return {
        "status": f"{converged} converged",
        "steps": int(np.median(ends.steps)),
        "first call, s": first,
        "to the end, s": warm,
        "to the end, its / ours": min(fair) / warm,
        "our end over its, %": 100 * float(above),
        "agrees": bool(converged == count and above < races.GAP),
    }


def _cases(quick):
    """A name, a function, and about how many times the longest case before it may take."""
    if quick:
        yield "logistic, 60x80, r=3", functools.partial(_race, _logistic, 60, 80, 3), 1
        yield "4 starts, 60x80, r=3", functools.partial(_restarts, 4, 60, 80, 3), 1
        return
    yield "logistic, 2000x2000, r=16", functools.partial(_race, _logistic, 2000, 2000, 16), 1
    yield "256 starts, 200x200, r=10", functools.partial(_restarts, 256, 200, 200, 10), 2
    yield "Poisson, 8000x4000, r=20", functools.partial(_race, _poisson, 8000, 4000, 20), 2
    yield "logistic, 8000x8000, r=32", functools.partial(_race, _logistic, 8000, 8000, 32), 2
    yield "logistic, 20000x20000, r=64", functools.partial(_race, _logistic, 20_000, 20_000, 64), 4


def run(out, quick):
    rows, longest, began = [], 0.0, time.monotonic()
    for name, measure, growth in _cases(quick):
        now = time.monotonic()
        if now + growth * longest > began + SECONDS:
            rows.append({"case": name, "status": "skipped, for lack of time"})
        else:
            rows.append({"case": name, **measure()})
            longest = max(longest, time.monotonic() - now)
        print(rows[-1], flush=True)
        report(out, "device", rows, show=False)
    report(out, "device", rows)
    if differing := [row["case"] for row in rows if not row.get("agrees", True)]:
        raise SystemExit(
            f"these runs did not converge, or ended above L-BFGS: {'; '.join(differing)}"
        )
