"""Run a jaxpr on abstract values. Each analysis supplies a rule for one equation."""

from collections.abc import Callable
from typing import Any

from jax.extend import core

from iadmmn_jax._tracing import _jaxprs

Rule = Callable[[Any, list[Any]], list[Any]]  # (equation, operands) -> results

# Primitives by name. Those that only call another jaxpr:
CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "remat2", "checkpoint"}
# Those that add, negate or copy their operands entry by entry:
SUMS = {"add", "add_any", "sub", "neg", "copy", "copy_p", "convert_element_type"}
# Those that a linear map may apply entry by entry:
ELEMENTWISE = SUMS | {"mul", "div", "select_n"}
# Those that move or add up entries, with no coefficient:
REARRANGING = {
    *("reshape", "transpose", "broadcast_in_dim", "squeeze", "slice", "rev", "concatenate"),
    *("pad", "split", "reduce_sum", "cumsum", "sharding_constraint", "tile"),
    *("stack", "unstack"),
}


def interpret(
    jaxpr: Any, inputs: list[Any], rule: Rule, of_constant: Callable[[Any], Any]
) -> list[Any]:
    """The abstract outputs of `jaxpr`, with its calls inlined.

    `of_constant` gives the abstract value of a literal or a closed-over array.
    """
    jaxpr, constants = _jaxprs.opened(jaxpr)
    given = [*map(of_constant, constants), *inputs]
    values = dict(zip(_jaxprs.inputs(jaxpr), given, strict=True))

    def read(atom: Any) -> Any:
        return of_constant(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name in CALLS:
            called = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = interpret(called, operands, rule, of_constant)
        elif not equation.outvars:  # such as `jax.debug.print`
            continue
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
