"""Inertial ADMM for nonconvex problems with nonlinear coupling constraints, in JAX."""

from . import problems, prox
from ._problem import Hints, Problem
from ._solution import Solution, State
from ._solve import init, solve, step
from ._status import Status
from .methods._adaptive import Adaptive
from .methods._published import IADMMn

__version__ = "0.1.0"
__all__ = [
    "Adaptive",
    "Hints",
    "IADMMn",
    "Problem",
    "Solution",
    "State",
    "Status",
    "init",
    "problems",
    "prox",
    "solve",
    "step",
]
