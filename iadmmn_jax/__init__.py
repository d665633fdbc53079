"""Inertial ADMM for nonconvex problems with nonlinear coupling constraints, in JAX."""

from . import problems, prox
from ._multistart import Runs, multistart
from ._problem import Hints, Problem
from ._solution import Solution, State
from ._solve import init, solve, step
from ._status import Status
from .lmf._estimator import LogisticMF
from .methods._adaptive import Adaptive
from .methods._published import IADMMn

__version__ = "0.1.0"
__all__ = [
    "Adaptive",
    "Hints",
    "IADMMn",
    "LogisticMF",
    "Problem",
    "Runs",
    "Solution",
    "State",
    "Status",
    "init",
    "multistart",
    "problems",
    "prox",
    "solve",
    "step",
]
