"""A jaxpr and its constants, on every supported JAX.

In JAX 0.10 a `ClosedJaxpr` wraps a `Jaxpr`. In JAX 0.12 the two are one class, `.jaxpr` is the
object itself, and the constants travel with it.
"""

from typing import Any

from jax.extend import core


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


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carry, _ = equation.params["ft_in"].update(equation.invars).unpack()
    return len(list(constants)), len(list(carry))
