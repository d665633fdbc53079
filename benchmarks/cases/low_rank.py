"""Low-rank models as a user would write them, on real data, in two halves that share no data set.

The alternating form is tuned on `tuning()`. `held_out()` only ever judges it. A loss is written
with the constant that makes an exact fit 0, so that a share of the objective means something.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax.scipy.special import xlogy
from scipy import sparse

import iadmmn_jax as ia
from benchmarks.cases import SHARED, can_run
from benchmarks.cases.factorizations import densest, table

ROWS, COLUMNS = 500, 700
RANKS, TENSOR_RANKS = (8, 24), (5, 12)
DISPERSION = 2.0  # of the negative binomial


def _stored(name):
    return np.load(SHARED / "low_rank" / f"{name}.npz")["data"].astype(float)


def _fullest(weights, m=ROWS, n=COLUMNS):
    """The indices of the n heaviest columns, and of the m rows that are heaviest in those."""
    columns = np.argsort(-np.ravel(weights.sum(0)), kind="stable")[:n]
    rows = np.argsort(-np.ravel(weights[:, columns].sum(1)), kind="stable")[:m]
    return np.ix_(rows, columns)


@functools.cache
def _plays():
    frame = pd.read_csv(SHARED / "interactions" / "lastfm_user_artists.dat", sep="\t").to_numpy()
    users, artists = (np.unique(frame[:, k], return_inverse=True)[1] for k in (0, 1))
    return sparse.csr_array((frame[:, 2].astype(float), (users, artists)))


def _popular(name, n):
    Y = table(name).astype(float)
    return Y[:, np.argsort(-Y.sum(0), kind="stable")[:n]]


def binary(name):
    return densest(name, ROWS, COLUMNS).astype(float)


def counts(name):
    """Words in posts; hundreds of plays; or else how many users two items share."""
    if name == "newsgroups":
        X = _stored("newsgroups_counts")[::4, ::3]
    elif name == "lastfm":
        X = np.ceil(_plays()[_fullest(_plays() > 0)].toarray() / 100)
    else:
        Y = _popular(name, ROWS + COLUMNS)[:, np.random.default_rng(0).permutation(ROWS + COLUMNS)]
        X = (Y[:, :ROWS].T @ Y[:, ROWS:]).toarray()
    return X[X.any(1)][:, X.any(0)]


def listed_ratings(name):
    """Rows, columns, centred values and the shape."""
    if name == "lastfm":
        entries = _plays().tocoo()
        (rows, columns), values, shape = entries.coords, np.log1p(entries.data), entries.shape
    else:
        R = _stored("filmtrust_ratings")
        rows, columns = np.nonzero(~np.isnan(R))
        values, shape = R[rows, columns], R.shape
    return rows, columns, values - values.mean(), shape


def ratings(name):
    """The fullest part of them, and its mask."""
    rows, columns, values, shape = listed_ratings(name)
    R, seen = (sparse.csr_array((v, (rows, columns)), shape) for v in (values, 1 + 0 * values))
    part = _fullest(seen)
    return R[part].toarray(), seen[part].toarray()


def graph(name):
    """Each popular item is joined to the ten that are most like it."""
    Y = _popular(name, 600)
    shared = (Y.T @ Y).toarray()
    cosines = shared / np.sqrt(np.outer(np.diag(shared), np.diag(shared))) - np.eye(600)
    near = cosines >= np.sort(cosines, 1)[:, -10, None]
    return (near | near.T).astype(float)


def tensor(name):
    """UMLS; or whether two items share a user, in each of 30 cohorts of users."""
    if name == "umls":
        return _stored("umls_tensor")
    Y = _popular(name, 120)
    return np.stack([(Y[k::30].T @ Y[k::30]).toarray() > 1 for k in range(30)], -1).astype(float)


def features(name, count=40):
    """Of the rows and the columns of `binary`: principal components of the rest of the set."""
    Y = table(name).astype(float)
    rows, columns = map(np.ravel, _fullest(Y))
    rests = Y[rows][:, np.setdiff1d(np.arange(Y.shape[1]), columns)]
    rests = rests, Y[np.setdiff1d(np.arange(Y.shape[0]), rows)][:, columns].T

    def components(rest):
        values, vectors = np.linalg.eigh((rest @ rest.T).toarray())
        scores = vectors[:, -count:] * np.sqrt(values[-count:])
        return np.c_[scores / scores.std(), np.ones(len(scores))]

    return Y[np.ix_(rows, columns)].toarray(), *map(components, rests)


def logistic(z, d):
    return jnp.sum(d.get("weights", 1) * (jax.nn.softplus(z) - d["Y"] * z))


def poisson(z, d):
    return jnp.sum(jnp.exp(z) - d["Y"] * z - d["least"])


def negative_binomial(z, d):
    total = (d["Y"] + DISPERSION) * jax.nn.softplus(z - np.log(DISPERSION))
    return jnp.sum(total - d["Y"] * z - d["least"])


def squares(z, d):
    return jnp.sum(d.get("weights", 1) * (z - d["Y"]) ** 2) / 2


def huber(z, d):
    return jnp.sum(d["weights"] * optax.huber_loss(z, d["Y"], delta=0.5))


def kullback_leibler(z, d):
    return jnp.sum(z - xlogy(d["Y"], z) - d["least"])


def ridge(x, d):
    return d["reg"] / 2 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


def with_biases(x, d):
    return x["U"] @ x["V"].T + x["a"][:, None] + x["b"]


def listed(x, d):
    i, j = d["rows"], d["columns"]
    return jnp.sum(x["U"][i] * x["V"][j], 1) + x["a"][i] + x["b"][j]


class Model(NamedTuple):
    h: Callable
    G: Callable
    data: dict[str, Any]
    x: Any
    F: Callable | None = ridge
    f: Any = None

    def problem(self):
        return ia.Problem(self.h, self.G, self.F, self.f, args=self.data)

    def objective(self, x, data):
        return self.G(self.h(x, data), data) + (self.F(x, data) if self.F else 0)

    def _converted(self, convert, dtype):
        def put(leaf):
            return convert(leaf, np.int32 if np.asarray(leaf).dtype.kind == "i" else dtype)

        return self._replace(data=jax.tree.map(put, self.data), x=jax.tree.map(put, self.x))

    def on_device(self, dtype=np.float32):
        return self._converted(jnp.asarray, dtype)

    def in_numpy(self):
        return self._converted(np.asarray, np.float32)


def _normal(*shapes):
    rng = np.random.default_rng(1)
    return tuple(0.1 * rng.normal(size=shape) for shape in shapes)


def biased(G, rank, h=with_biases, shape=None, **data):
    m, n = shape or data["Y"].shape
    U, V = _normal((m, rank), (n, rank))
    return Model(h, G, data, {"U": U, "V": V, "a": np.zeros(m), "b": np.zeros(n)})


def _seen(shape):
    return (np.random.default_rng(0).random(shape) < 0.8).astype(float)


def least_poisson(Y):
    return Y - Y * np.log(np.maximum(Y, 1e-30))


def least_negative_binomial(Y):
    return (Y + DISPERSION) * np.log1p(Y / DISPERSION) - Y * np.log(np.maximum(Y, 1e-30))


def masked_logistic(name, rank):
    Y = binary(name)
    return biased(logistic, rank, Y=Y, weights=_seen(Y.shape), reg=2.0)


def weighted_logistic(name, rank):
    Y = binary(name)
    weights = 1 + Y * np.random.default_rng(0).integers(0, 21, Y.shape)
    return biased(logistic, rank, Y=Y, weights=weights * 1.0, reg=8.0)


def poisson_counts(name, rank):
    Y = counts(name)
    return biased(poisson, rank, Y=Y, least=least_poisson(Y), reg=2.0)


def overdispersed_counts(name, rank):
    Y = counts(name)
    return biased(negative_binomial, rank, Y=Y, least=least_negative_binomial(Y), reg=2.0)


def masked_ratings(G, name, rank):
    Y, seen = ratings(name)
    return biased(G, rank, Y=Y, weights=seen, reg=3.0)


def listed_squares(name, rank):
    rows, columns, Y, shape = listed_ratings(name)
    return biased(squares, rank, listed, shape, rows=rows, columns=columns, Y=Y, reg=5.0)


def _with_itself(x, d):
    return x[0] @ x[0].T + x[1][:, None] + x[1]


def symmetric(name, rank):
    Y = graph(name)
    data = {"Y": Y, "weights": 1 - np.eye(len(Y)), "reg": 2.0}
    x = *_normal((len(Y), rank)), np.zeros(len(Y))
    return Model(_with_itself, logistic, data, x)


def _with_features(x, d):
    return (d["A"] @ x[0]) @ (d["B"] @ x[1]).T


def side_features(name, rank):
    Y, A, B = features(name)
    x = _normal((A.shape[1], rank), (B.shape[1], rank))
    data = {"Y": Y, "A": A, "B": B, "reg": 2.0}
    return Model(_with_features, logistic, data, x)


def _two_tables(x, d):
    return x[0] @ x[1].T, x[0] @ x[2].T


def _two_losses(z, d):
    return logistic(z[0], d) + jnp.sum((z[1] - d["A"]) ** 2) / 2


def shared_factor(name, rank):
    """The interactions and the rows' features share U."""
    Y, A, _ = features(name)
    x = _normal(*((size, rank) for size in (*Y.shape, A.shape[1])))
    return Model(_two_tables, _two_losses, {"Y": Y, "A": A, "reg": 2.0}, x)


def _cp(x, d):
    return jnp.einsum("ir,jr,kr->ijk", *x)


def masked_cp(name, rank):
    Y = tensor(name)
    data = {"Y": Y, "weights": _seen(Y.shape), "reg": 0.1}
    x = _normal(*((size, rank) for size in Y.shape))
    return Model(_cp, squares, data, x)


def _rescal(x, d):
    return jnp.einsum("ir,krs,js->kij", x[0], x[1], x[0])


def rescal(name, rank):
    Y = np.moveaxis(tensor(name), -1, 0)
    x = _normal((Y.shape[1], rank), (len(Y), rank, rank))
    return Model(_rescal, logistic, {"Y": Y, "reg": 1.0}, x)


def product(x, d):
    return x[0] @ x[1].T


def nonnegative(G, Y, rank):
    rng = np.random.default_rng(1)
    x = tuple(2 * np.sqrt(Y.mean() / rank) * rng.random((size, rank)) for size in Y.shape)
    data, terms = {"Y": Y, "least": least_poisson(Y)}, (ia.prox.nonnegative(),) * 2
    return Model(product, G, data, x, None, terms)


class Case(NamedTuple):
    model: str
    data: str
    rank: int
    build: Callable

    @property
    def name(self):
        return f"{self.model}, {self.data}, r={self.rank}"

    def make(self):
        return self.build(self.data, self.rank).on_device()


# For each model: how to build it, the sets to tune on, and those set aside.
MODELS = {
    "masked logistic": (masked_logistic, ["lastfm"], ["citeulike"]),
    "weighted logistic": (weighted_logistic, ["lastfm"], ["gowalla"]),
    "Poisson": (poisson_counts, ["newsgroups", "lastfm"], ["citeulike", "gowalla"]),
    "negative binomial": (overdispersed_counts, ["newsgroups", "lastfm"], ["citeulike", "gowalla"]),
    "masked squares": (functools.partial(masked_ratings, squares), ["lastfm"], ["filmtrust"]),
    "masked Huber": (functools.partial(masked_ratings, huber), ["lastfm"], ["filmtrust"]),
    "listed squares": (listed_squares, ["lastfm"], ["filmtrust"]),
    "U U'": (symmetric, ["lastfm"], ["citeulike"]),
    "side features": (side_features, ["lastfm"], ["citeulike"]),
    "shared factor": (shared_factor, ["lastfm"], ["gowalla"]),
    "masked CP": (masked_cp, ["lastfm"], ["umls"]),
    "RESCAL": (rescal, ["lastfm"], ["umls"]),
}


def _half(which):
    return [
        Case(model, data, rank, build)
        for model, (build, *halves) in (
            MODELS.items() if can_run("the other low-rank models") else ()
        )
        for data in halves[which]
        for rank in (TENSOR_RANKS if model in ("masked CP", "RESCAL") else RANKS)
    ]


def tuning():
    return _half(0)


def held_out():
    return _half(1)
