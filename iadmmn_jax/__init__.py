"""Inertial ADMM for nonconvex problems with nonlinear coupling constraints, in JAX."""

import importlib
import sys

import lazy_loader

__version__ = "0.1.0"
# A name of `__init__.pyi` is imported at its first use, so that help and `top` need no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# From JAX 0.12, importing `jax.extend` changes the key of every compiled function. If that happened
# inside the caller's `jit`, its second call would compile again.
if "jax" in sys.modules:
    importlib.import_module("jax.extend")
