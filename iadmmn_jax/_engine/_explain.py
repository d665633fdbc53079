"""`explain`: what a solve would do, without compiling it."""

from typing import Any

import jax

from iadmmn_jax._model._model import Model, TracedProblem
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._tracing._sharding import compiler_sharded
from iadmmn_jax._util._fallbacks import collecting_fallbacks
from iadmmn_jax._util._trees import Blocks

from ._loop import blocks_of
from ._solve import prepare


class Explanation(str):
    """Text that shows as itself in a notebook, and not with its line breaks escaped."""

    __repr__ = str.__str__


def explain(problem: Problem, x0: Any, method: Any = None) -> str:
    """The form that a solve would take, the structure found, and why other forms were passed over.

    The arguments are `solve`'s, so `method` is `Adaptive()` by default. No solve is compiled.

    >>> import iadmmn_jax as ia, numpy as np
    >>> counts = np.arange(1200.0).reshape(40, 30) % 7
    >>> x0 = np.ones((40, 2)), np.ones((2, 30)), np.zeros(40), np.zeros(30)
    >>> print(ia.explain(ia.problems.low_rank(counts, "poisson"), x0))  # doctest: +ELLIPSIS
    form: alternating
    structure:
      210 unknowns, and 1,200 entries of y
      factor x[0] with x[2]: 40 rows of 3
      factor x[1] with x[3]: 30 rows of 3
    ...
    """
    found = []

    def look(traced: TracedProblem, x: Blocks) -> None:
        found.append(start.method._explain(Model(traced), x))

    with collecting_fallbacks() as reasons:
        traced, start = prepare(problem, x0, method)
        jax.eval_shape(compiler_sharded(look), traced, blocks_of(start))
    return Explanation("\n  ".join([found[0] + "\nslower paths:" * bool(reasons), *reasons]))
