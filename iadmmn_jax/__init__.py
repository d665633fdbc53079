"""Inertial ADMM for nonconvex problems with nonlinear coupling constraints, in JAX."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import problems, prox
    from ._engine._explain import explain
    from ._engine._multistart import Runs, multistart
    from ._engine._solution import Solution, State
    from ._engine._solve import init, solve, step
    from ._engine._status import Status
    from ._engine.derivatives._covariance import covariance
    from ._engine.derivatives._standard_errors import standard_errors
    from ._model._objective import objective
    from ._model._problem import Hints, Problem
    from .lmf._estimator import LogisticMF
    from .methods._method import Method
    from .methods.adaptive._adaptive import Adaptive
    from .methods.published._published import IADMMn
    from .tables._read import read_interactions

__version__ = "0.1.0"
__all__ = [
    "Adaptive",
    "Hints",
    "IADMMn",
    "LogisticMF",
    "Method",
    "Problem",
    "Runs",
    "Solution",
    "State",
    "Status",
    "covariance",
    "explain",
    "init",
    "multistart",
    "objective",
    "problems",
    "prox",
    "read_interactions",
    "solve",
    "standard_errors",
    "step",
]

# A name is imported at its first use, so that the command's help and `top` need no JAX.
_HOMES = {
    "_engine.derivatives._covariance": ("covariance",),
    "_engine.derivatives._standard_errors": ("standard_errors",),
    "_engine._explain": ("explain",),
    "_engine._multistart": ("Runs", "multistart"),
    "_engine._solution": ("Solution", "State"),
    "_engine._solve": ("init", "solve", "step"),
    "_engine._status": ("Status",),
    "_model._objective": ("objective",),
    "_model._problem": ("Hints", "Problem"),
    "lmf._estimator": ("LogisticMF",),
    "methods._method": ("Method",),
    "methods.adaptive._adaptive": ("Adaptive",),
    "methods.published._published": ("IADMMn",),
    "tables._read": ("read_interactions",),
}

# From JAX 0.12, importing `jax.extend` changes the key of every compiled function. If that happened
# inside the caller's `jit`, its second call would compile again.
if "jax" in sys.modules:
    importlib.import_module("jax.extend")


def __getattr__(name: str) -> Any:
    if name in ("problems", "prox"):
        return importlib.import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f".{home}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
