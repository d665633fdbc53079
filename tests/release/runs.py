"""Short float64 runs of the published method. As a script, it records them in a file."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import iadmmn_jax as ia

RULES = ("surrogate", "linearized", "exact_penalty")


def factorization():
    rng = np.random.default_rng(0)
    x0 = rng.random((16, 14)) / 4, rng.random((14, 15)) / 4
    return ia.problems.logistic_mf(rng.random((16, 15)) < 0.3, 2.0, 0.5), x0


def nonlinear():
    """An h that is not affine, an F that is not quadratic, a term and a wide B."""
    rng = np.random.default_rng(1)
    A = rng.normal(size=(6, 14))
    problem = ia.Problem(
        h=lambda x, _: jnp.tanh(A @ x[0]) * x[1],
        G=lambda y, data: jnp.sum(jnp.sqrt(1 + (y - data) ** 2)),
        F=lambda x, _: 0.1 * jnp.sum(jnp.cosh(x[0])) + 0.1 * jnp.sum(x[1] ** 2),
        f=(None, ia.prox.l1(0.05)),
        B=rng.normal(size=(6, 8)),
        args=rng.normal(size=8),
    )
    return problem, (rng.normal(size=14) / 4, np.ones(6))


CASES = {f"{make.__name__}-{r}": (make, r) for make in (factorization, nonlinear) for r in RULES}


def run(name):
    make, rule = CASES[name]
    end = ia.solve(*make(), method=ia.IADMMn(rule=rule), tol=0, max_steps=12)
    return ravel_pytree((end.x, end.y, end.multiplier, end.objective))[0]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    np.savez(sys.argv[1], **{name: run(name) for name in CASES})
