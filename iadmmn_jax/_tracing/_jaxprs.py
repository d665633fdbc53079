"""A jaxpr and its constants, on every supported JAX.

In JAX 0.10 a `ClosedJaxpr` wraps a `Jaxpr`. In JAX 0.12 the two are one class, `.jaxpr` is the
object itself, and the constants travel with it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.ref import AbstractRef

from iadmmn_jax._util._checks import is_traced


def is_jaxpr(item: Any) -> bool:
    return isinstance(item, core.Jaxpr | core.ClosedJaxpr)


def opened(jaxpr: Any) -> tuple[core.Jaxpr, list[Any]]:
    """A jaxpr that holds no constant of its own, and the values of its first `inputs`."""
    constants = list(getattr(jaxpr, "consts", ()))
    bare = getattr(jaxpr, "jaxpr", jaxpr)
    if bare is jaxpr and constants:
        bare = core.ClosedJaxpr(jaxpr, [])
    return bare, constants


def inputs(jaxpr: core.Jaxpr) -> list[Any]:
    """The variables of an `opened` jaxpr's constants, and then those of its arguments."""
    return [*jaxpr.constvars, *jaxpr.invars]


def evaluate(jaxpr: core.Jaxpr, *values: Any) -> list[Any]:
    """Run an `opened` jaxpr on the values of all its `inputs`."""
    split = len(jaxpr.constvars)
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, values[:split]))(*values[split:])


def rewired(jaxpr: core.Jaxpr, invars: Any, outvars: Any, equations: Any) -> core.Jaxpr:
    """An `opened` jaxpr with the same constants, and other arguments, results and equations."""
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return jaxpr.replace(invars=invars, outvars=outvars, eqns=equations, debug_info=unnamed)


def as_function(equation: Any) -> Callable[..., list[Any]]:
    """Of its operands."""
    types = [[atom.aval for atom in atoms] for atoms in (equation.invars, equation.outvars)]
    frame = opened(jax.make_jaxpr(lambda *_: ())(*types[0], *types[1]))[0]
    operands, results = frame.invars[: len(types[0])], frame.invars[len(types[0]) :]
    alone = rewired(frame, operands, results, [equation.replace(invars=operands, outvars=results)])
    return functools.partial(evaluate, alone)


def variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def makers(jaxpr: core.Jaxpr) -> dict[Any, Any]:
    """The equation that gives each variable."""
    return {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}


def has_state(jaxpr: core.Jaxpr) -> bool:
    """Whether a value may depend on more than its operands, as one read from `jax.new_ref` does.

    Such a program must be taken whole. An effect with no result, such as printing, is harmless.
    """
    return any(
        (equation.effects and equation.outvars and equation.primitive.name != "jit")
        or any(isinstance(v.aval, AbstractRef) for v in (*equation.invars, *equation.outvars))
        for equation in jaxpr.eqns
    )


def needed(equations: list[Any], outputs: Any) -> list[Any]:
    """Those on which the outputs depend."""
    wanted, kept = set(variables(outputs)), []
    for equation in reversed(equations):
        if wanted & set(equation.outvars):
            kept.append(equation)
            wanted.update(variables(equation.invars))
    return kept[::-1]


def with_each(jaxpr: core.Jaxpr, rewritten: Callable[[Any], Any]) -> core.Jaxpr:
    """With each equation `rewritten`; `jaxpr` itself if none changes."""
    equations = list(map(rewritten, jaxpr.eqns))
    unchanged = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if unchanged else jaxpr.replace(eqns=equations)


def with_called(equation: Any, rewritten: Callable[[core.Jaxpr], core.Jaxpr]) -> Any:
    """A `jit` equation with its program `rewritten`; itself if that does not change."""
    called = equation.params["jaxpr"]
    if (inner := rewritten(called.jaxpr)) is called.jaxpr:
        return equation
    return equation.replace(params=equation.params | {"jaxpr": called.replace(jaxpr=inner)})


def with_shared_indices(jaxpr: core.Jaxpr, constants: list[Any]) -> core.Jaxpr:
    """Equal lists of integers or flags as one variable, so that U[i] and a[i] share a list.

    JAX makes a new constant each time that a function uses a NumPy array.
    """
    first: dict[Any, Any] = {}
    same = {}
    for variable, array in zip(inputs(jaxpr), constants, strict=False):
        if (
            not is_traced(array)
            and np.ndim(array) == 1
            and getattr(array.dtype, "kind", "") in ("i", "u", "b")
        ):
            content = array.shape, array.dtype, np.asarray(array).tobytes()
            same[variable] = first.setdefault(content, variable)
    if len(first) == len(same):
        return jaxpr

    def shared(atom: Any) -> Any:
        return atom if isinstance(atom, core.Literal) else same.get(atom, atom)

    return jaxpr.replace(eqns=[e.replace(invars=list(map(shared, e.invars))) for e in jaxpr.eqns])


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carry, _ = equation.params["ft_in"].update(equation.invars).unpack()
    return len(list(constants)), len(list(carry))
