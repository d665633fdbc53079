"""Low-rank models against the methods that were made for them: warm, in float32, to 0.1%."""

import functools
import importlib.util
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

import iadmmn_jax as ia
from benchmarks.cases import can_run
from benchmarks.cases import low_rank as models
from benchmarks.tools.races import GAP, fewest_steps
from benchmarks.tools.timing import in_turns, release_programs, report

MOST_STEPS = 1024
L1 = 0.5  # the weight on a dictionary's codes


@jax.jit
def _multiplicative(x, Y, steps):
    """Lee and Seung's updates for the Kullback-Leibler loss."""

    def step(_, x):
        W, H = x
        W = W * ((Y / (W @ H.T + 1e-10)) @ H) / H.sum(0)
        return W, H * (W.T @ (Y / (W @ H.T + 1e-10))).T / W.sum(0)

    return lax.fori_loop(0, steps, step, x)


@jax.jit
def _hals(x, Y, steps):
    """Exact steps in each column in turn, for a ridge of 1 on the atoms and l1 on the codes."""

    def columns(rows, gram, right, ridge, weight):
        def column(k, rows):
            rest = right[k] - gram[k] @ rows + gram[k, k] * rows[k]
            shrunk = jnp.sign(rest) * jnp.maximum(jnp.abs(rest) - weight, 0)
            return rows.at[k].set(shrunk / (gram[k, k] + ridge + 1e-12))

        return lax.fori_loop(0, len(gram), column, rows)

    def step(_, x):
        atoms = columns(x[0], x[1] @ x[1].T, (Y @ x[1].T).T, 1, 0)
        return atoms, columns(x[1], atoms @ atoms.T, atoms @ Y, 0, L1)

    atoms, codes = lax.fori_loop(0, steps, step, (x[0].T, x[1].T))
    return atoms.T, codes.T


def _row_solves(block, table, rows, target, reg):
    """Three conjugate-gradient steps on each row's ridge regression, as cmfrec takes."""

    def pull(entries):
        return jax.ops.segment_sum(entries[:, None] * table, rows, len(block))

    def dot(left, right):
        return jnp.sum(left * right, 1, keepdims=True)

    residual = direction = pull(target - dot(block[rows], table)[:, 0]) - reg * block
    for _ in range(3):
        image = pull(dot(direction[rows], table)[:, 0]) + reg * direction
        before = dot(residual, residual) + 1e-20
        length = before / (dot(direction, image) + 1e-20)
        block, residual = block + length * direction, residual - length * image
        direction = residual + dot(residual, residual) / before * direction
    return block


@jax.jit
def _als(x, d, steps):
    """Alternating least squares on listed ratings. A factor's last column holds its biases."""

    def half(own, other, rows, columns):
        table = other.at[:, -1].set(1)[columns]
        return _row_solves(own, table, rows, d["Y"] - other[columns, -1], d["reg"])

    def step(_, factors):
        U = half(*factors, d["rows"], d["columns"])
        return U, half(factors[1], U, d["columns"], d["rows"])

    U, V = lax.fori_loop(0, steps, step, (jnp.c_[x["U"], x["a"]], jnp.c_[x["V"], x["b"]]))
    return {"U": U[:, :-1], "V": V[:, :-1], "a": U[:, -1], "b": V[:, -1]}


def _scikit(model, **settings):
    from sklearn.decomposition import non_negative_factorization

    Y = np.asarray(model.data["Y"])
    # It is faster on a sparse matrix where most counts are 0.
    Y = sparse.csr_array(Y) if np.mean(Y > 0) < 0.2 else Y

    def run(steps):
        W, H = np.array(model.x[0]), np.array(model.x[1].T, order="C")
        options = {"init": "custom", "tol": 0, "max_iter": steps} | settings
        W, H, _ = non_negative_factorization(Y, W, H, len(H), **options)
        return W, H.T

    return run


def _cmfrec(model, rank):
    """Its own random start, and its default of three conjugate-gradient steps for each row."""
    from cmfrec import CMF

    d, shape = jax.device_get(model.data), (len(model.x["a"]), len(model.x["b"]))
    table = sparse.coo_matrix((d["Y"], (d["rows"], d["columns"])), shape)

    def run(steps):
        options = {"center": False, "finalize_chol": False, "precompute_for_predictions": False}
        fit = CMF(rank, float(d["reg"]), niter=steps, verbose=False, **options).fit(table)
        return {"U": fit.A_, "V": fit.B_, "a": fit.user_bias_, "b": fit.item_bias_}

    return run


def _contests(counts, rank):
    """For each: a name, the model, and the peers."""
    model = models.nonnegative(models.kullback_leibler, counts, rank).on_device()
    updates = functools.partial(_multiplicative, model.x, model.data["Y"])
    scikit = _scikit(model, solver="mu", beta_loss="kullback-leibler")
    yield "Kullback-Leibler", model, {"multiplicative updates": updates, "scikit-learn": scikit}

    def misfit(z, d):
        return jnp.sum((z - d["Y"]) ** 2) / 2

    model = models.nonnegative(misfit, np.log1p(counts), rank).on_device()
    yield "least-squares NMF", model, {"scikit-learn": _scikit(model)}
    model = model._replace(F=lambda x, d: jnp.sum(x[0] ** 2) / 2, f=(None, ia.prox.l1(L1)))
    yield "dictionary", model, {"HALS": functools.partial(_hals, model.x, model.data["Y"])}


def _rows(name, model, peers):
    """Each peer is raced to 0.1% above the higher of its end and ours."""
    problem = model.problem()

    @jax.jit
    def objective(x):
        terms = (term.value(block) for term, block in zip(model.f or (), x, strict=False) if term)
        return model.objective(x, model.data) + sum(terms)

    def ours(steps):
        return ia.solve(problem, model.x, tol=0, max_steps=steps).x

    our_end = float(objective(ia.solve(problem, model.x, max_steps=MOST_STEPS).x))
    for peer, theirs in peers.items():
        its_end = float(objective(theirs(MOST_STEPS)))
        target, runs = max(our_end, its_end) * (1 + GAP), (ours, theirs)
        steps = [fewest_steps(lambda k, f=f: objective(f(k)), target, MOST_STEPS) for f in runs]
        took, its = in_turns(*map(functools.partial, runs, steps), rounds=3)
        row = {"case": name, "peer": peer, "our steps": steps[0], "its steps": steps[1]}
        row |= {"ours, ms": 1e3 * took, "peer / ours": its / took}
        yield row | {"our end over its, %": round(100 * (our_end / its_end - 1), 2)}


def _all_rows(quick):
    if quick or not can_run("the real tables"):
        sets = [("seeded", np.random.default_rng(0).poisson(2, (20, 30)) * 1.0, 2)]
    else:
        names = zip(("citeulike", "gowalla"), models.RANKS, strict=True)
        sets = [(name, models.counts(name), rank) for name, rank in names]
    for data, counts, rank in sets:
        for name, model, peers in _contests(counts, rank):
            yield from _rows(f"{name}, {data}, r={rank}", model, peers)
            release_programs()
    if quick or not can_run("the real tables"):
        return
    for rank in models.RANKS:
        model = models.listed_squares("filmtrust", rank).on_device()
        peers = {"ALS": functools.partial(_als, model.x, model.data)}
        if importlib.util.find_spec("cmfrec") is None:
            print("cmfrec is skipped: `pip install cmfrec` builds it")
        else:
            peers["cmfrec"] = _cmfrec(model, rank)
        yield from _rows(f"listed, filmtrust, r={rank}", model, peers)


def run(out, quick):
    with warnings.catch_warnings(action="ignore"):
        report(out, "specialists", list(_all_rows(quick)))
