"""Changes to a problem that must not turn its verdict into a false one."""

import dataclasses
from collections import Counter
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

# The most decades that each may span: about as many as the precision can hold.
_CONSTANT = {"float32": 9, "float64": 17}
_OFFSET = {"float32": 5, "float64": 11}
_UNIT = {"float32": 4, "float64": 7}
_FAR = 4
ROUNDINGS = 4  # of x: at an offset, a solved point may be off by these, and by no more


class Change(NamedTuple):
    constant: float = 0.0  # added to the objective
    offset: float = 0.0  # added to the data
    unit: float = 1.0  # of one row or column
    far: float = 1.0  # a factor on the start


def unchanged(seed, precision):
    return Change()


def changed(seed, precision):
    """Each kind alone, in turn; then a constant together with one of the others."""
    rng = np.random.default_rng([seed, 1])
    sizes = {
        "constant": rng.choice([-1, 1]) * 10 ** rng.uniform(2, _CONSTANT[precision]),
        "offset": 10 ** rng.uniform(1, _OFFSET[precision]),
        "unit": 10 ** (rng.choice([-1, 1]) * rng.uniform(1, _UNIT[precision])),
        "far": 10 ** rng.uniform(1, _FAR),
    }
    kinds = [[kind] for kind in sizes] + [["constant", rng.choice(list(sizes)[1:])]]
    return Change(**{kind: float(sizes[kind]) for kind in kinds[seed % len(kinds)]})


def _plus(function, constant, point, args):
    return function(point, args) + constant


def with_constant(problem, change, seed):
    """In F or in G, by turns. A constant of 0 is added too, so that all share one program."""

    def shifted(name, share):
        function = getattr(problem, name)
        return function and Partial(_plus, function, np.asarray(share * change.constant))

    in_F = problem.G is None or (problem.F is not None and seed // 5 % 2)
    return dataclasses.replace(problem, F=shifted("F", in_F), G=shifted("G", 1 - in_F))


def tally(label, outcomes):
    """Count (seed, solution, error) triples. A point is solved if its error is at most 1."""
    counts = Counter()
    for seed, solution, error in outcomes:
        claimed, solved = bool(solution.converged), bool(error <= 1)
        counts.update({"problems": 1, "solved and converged": int(solved and claimed)})
        counts.update({"false claims": int(claimed and not solved)})
        if claimed and not solved:
            print(f"false claim: {label}, {seed=}, error {error:.3g}")
    return counts
