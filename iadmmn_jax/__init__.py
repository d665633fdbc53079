"""Inertial ADMM for nonconvex problems with nonlinear coupling constraints, in JAX."""

from . import problems, prox
from ._engine._multistart import Runs, multistart
from ._engine._solution import Solution, State
from ._engine._solve import init, solve, step
from ._engine._status import Status
from ._model._problem import Hints, Problem
from .lmf._estimator import LogisticMF
from .methods.adaptive._adaptive import Adaptive
from .methods.published._published import IADMMn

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
