"""Check the data that a function closes over, which JAX has narrowed by the time it is traced."""

import functools
import itertools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from iadmmn_jax._util import _arrays

_DEEPEST = 6  # functions and objects, one inside another
_MOST_PARTS = 100  # of a list or a dict; a longer one holds records, and not arrays


def check_captured(name: str, function: Any, jaxpr: core.Jaxpr, constants: list[Any]) -> None:
    """Refuse an array that `function` can reach, if `take` would, and if it came through narrowed.

    One that the function converts by itself does not show among the `constants`.
    """
    literals = (v.val for e in jaxpr.eqns for v in e.invars if isinstance(v, core.Literal))
    held = [v for v in (*constants, *literals) if not isinstance(v, jax.core.Tracer)]
    sizes = {np.size(v) for v in held}
    for label, array in _reachable("", function, {}, _DEEPEST):
        # A float such as 1e-300 is commonly a guard, which is meant to be lost in any sum.
        if array.size not in sizes or (array.ndim == 0 and array.dtype.kind == "f"):
            continue
        try:
            _arrays.take(f"{label}, which {name} closes over,", array)
        except ValueError:
            if any(_is_narrowed(array, v) for v in held if np.size(v) == array.size):
                raise


def _is_narrowed(array: np.ndarray, constant: Any) -> bool:
    with np.errstate(over="ignore"):
        constant = np.asarray(constant)
        narrow = array.astype(jax.dtypes.canonicalize_dtype(array.dtype)).astype(constant.dtype)
    return np.array_equal(np.sort(narrow, None), np.sort(constant, None), equal_nan=True)


def _reachable(
    label: str, value: Any, seen: dict[int, Any], depth: int
) -> Iterator[tuple[str, Any]]:
    """The NumPy arrays, each with the name of its variable."""
    if id(value) in seen or depth < 0 or isinstance(value, jax.Array | types.ModuleType | type):
        return
    seen[id(value)] = value  # held, so that its id does not pass to another
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "iufc":
            yield label, np.asarray(value)
        return
    for inner, part in _parts(value).items():
        yield from _reachable(inner if isinstance(inner, str) else label, part, seen, depth - 1)


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, functools.partial):
        return {0: value.func, **dict(enumerate(value.args, 1)), **value.keywords}
    if isinstance(value, types.MethodType):
        return {"self": value.__self__, 0: value.__func__}
    if isinstance(value, types.FunctionType):
        return _variables(value)
    if isinstance(value, dict | list | tuple):
        parts = value.items() if isinstance(value, dict) else enumerate(value)
        return dict(itertools.islice(parts, _MOST_PARTS))
    if type(value).__module__.partition(".")[0] == "pandas" and hasattr(value, "to_numpy"):
        return dict(value.items()) if value.ndim == 2 else {0: value.to_numpy()}
    return dict(getattr(value, "__dict__", {}))


def _variables(function: types.FunctionType) -> dict[Any, Any]:
    code = function.__code__
    found: dict[Any, Any] = dict(enumerate(function.__defaults__ or ()))
    found |= {**(function.__kwdefaults__ or {}), **function.__dict__}
    if (function.__module__ or "").partition(".")[0] not in ("jax", "numpy", "iadmmn_jax"):
        inner = [c for c in code.co_consts if isinstance(c, types.CodeType)]
        names = {name for c in (code, *inner) for name in c.co_names}
        found |= {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():  # an empty cell is a variable not yet assigned
            found[name] = cell.cell_contents
    return found
