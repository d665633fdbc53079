"""Unconstrained and bounded CUTEst problems, from the package sif2jax, beside SciPy's L-BFGS-B."""

import importlib
import importlib.util
import sys
import types
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits

import iadmmn_jax as ia
from benchmarks.tools.timing import report
from benchmarks.verdicts.tally import tally

UNCONSTRAINED = """
    allinitu arglina arwhead bard bdqrtic beale biggs6 box3 boxbodls brkmcc brownal brownbs brownden
    broydn3dls chnrosnb chwirut1ls cliff clusterls coolhansls cosine cragglvy cube daniwoodls
    denschna denschnb denschnc denschnd denschne denschnf devgla1 dixmaanb dixmaanf dixmaanj dqdrtic
    dqrtic eckerle4ls edensch eg2 eggcrate elatvidu engval1 engval2 errinros expfit freuroth
    gaussian
    growthls gulf hairy hatfldd hatflde heart8ls helix hilberta hilbertb himmelbb himmelbg himmelbh
    humps jensmp judge kowosb lanczos1ls liarwhd loghairy lsc1ls maratosb mexhat mgh09ls mgh17ls
    misra1als misra1bls nondia osbornea osborneb palmer1c palmer2c palmer5c penalty1 powellsg power
    price3 price4 qing rat42ls rat43ls rosenbr s308 schmvett sineval sisser snail srosenbr tointgor
    tquartic trigon1 vardim watson waysea1 waysea2 woods zangwil2
"""
BOUNDED = """
    aircrftb biggs3 biggs5 box2 branin camel6 devgla1b dgospec diagpqb diagpqe diagpqt eg1 eggcrateb
    exp2b explin hart6 hatflda hatfldb hatfldc hs1 hs2 hs25 hs3 hs38 hs4 hs45 hs5 judgeb logros
    palmer1 palmer1a palmer2 palmer2a palmer3a pfit1ls pfit2ls price4b trigon1b
"""
NAMES = [
    *(f"_unconstrained_minimisation.{name}" for name in UNCONSTRAINED.split()),
    *(f"_bounded_minimisation.{name}" for name in BOUNDED.split()),
]
SHARE, FLOOR = 1e-6, 1e-8  # a point is solved if no more than this is gained by going on from it


def load(name):
    """One problem. Importing the whole package takes minutes, so this skips its `__init__`s."""
    *folders, last = f"sif2jax.cutest.{name}".split(".")
    if "sif2jax" not in sys.modules:
        spec = importlib.util.find_spec("sif2jax")
        _stand_in("sif2jax", Path(spec.origin).parent)
    root = Path(sys.modules["sif2jax"].__path__[0])
    for depth in range(2, len(folders) + 1):
        _stand_in(".".join(folders[:depth]), root.joinpath(*folders[1:depth]))
    return getattr(importlib.import_module(f"sif2jax.cutest.{name}"), last.upper())()


def _stand_in(name, folder):
    sys.modules.setdefault(name, types.ModuleType(name)).__path__ = [str(folder)]


class Judge:
    """SciPy's L-BFGS-B, with its tolerances set so that it goes on as long as it gains."""

    def __init__(self, source):
        self.evaluate = jax.jit(jax.value_and_grad(lambda x: source.objective(x, source.args)))
        self.limits = getattr(source, "bounds", None)

    def function(self, x):
        value, gradient = self.evaluate(x)
        return float(value), np.asarray(gradient)

    def minimise(self, x):
        bounds = self.limits and Bounds(*map(np.asarray, self.limits))
        options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 10_000, "maxfun": 20_000}
        return minimize(
            self.function, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )


def _row(name):
    source = load(name)
    judge, x0 = Judge(source), np.asarray(source.y0, float)
    terms = judge.limits and (ia.prox.box(*judge.limits),)

    def solve(x):
        F = lambda x, _: source.objective(x[0], source.args)  # noqa: E731
        return ia.solve(ia.Problem(lambda x, _: 0.0, lambda y, _: y, F, terms), (x,))

    def is_near(value, *others):
        return bool(value - min(others) <= SHARE * abs(value) + FLOOR)

    ours, theirs = solve(x0), judge.minimise(x0)
    value = judge.function(np.asarray(ours.x[0]))[0]
    # The two may end in different minima, so each is judged by what the other gains from its point.
    after = judge.minimise(np.asarray(ours.x[0])).fun
    return {
        "problem": source.name,
        "unknowns": x0.size,
        "status": ia.Status(int(ours.status)).name,
        "steps": int(ours.steps),
        "objective": value,
        "solved": is_near(value, after),
        "L-BFGS-B objective": theirs.fun,
        "L-BFGS-B solved": is_near(theirs.fun, float(solve(theirs.x).objective)),
    }


def run(out, quick):
    rows = []
    with jax.enable_x64(), threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name in NAMES[5:6] if quick else NAMES:
            rows.append(_row(name))
            print(rows[-1], flush=True)
            jax.clear_caches()
    summary = tally(rows, "L-BFGS-B")
    report(out, "cutest", [summary], problems=rows)
