"""Run a jaxpr on abstract values. Each analysis supplies a rule for one equation."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from iadmmn_jax._tracing import _jaxprs
from iadmmn_jax._util._fallbacks import note_fallback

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
# The parameters whose meaning the analyses know, beside those that only place or round a result.
_PARAMETERS = {
    "reshape": ("new_sizes", "dimensions"),
    "transpose": ("permutation",),
    "broadcast_in_dim": ("shape", "broadcast_dimensions"),
    "slice": ("start_indices", "limit_indices", "strides"),
    "pad": ("padding_config",),
    "concatenate": ("dimension",),
    "split": ("sizes", "axis"),
    "tile": ("reps",),
    "reduce_sum": ("axes",),
    "cumsum": ("axis", "reverse"),
    "dot_general": ("dimension_numbers",),
    "gather": ("dimension_numbers", "slice_sizes", "mode", "fill_value"),
    **dict.fromkeys(("squeeze", "rev"), ("dimensions",)),
    **dict.fromkeys(("stack", "unstack"), ("axis",)),
    **dict.fromkeys(("add", "sub", "mul", "div", "neg", "select_n"), ()),
}
_HARMLESS = {
    *("sharding", "out_sharding", "precision", "preferred_element_type", "out_dtype"),
    *("unique_indices", "indices_are_sorted"),
}


def _as_understood(equation: Any) -> Any:
    """If a later JAX has added a parameter, under a name for which no analysis has a rule."""
    primitive, given = equation.primitive, {k for k, v in equation.params.items() if v is not None}
    if not (unknown := given.difference(_PARAMETERS.get(primitive.name, given), _HARMLESS)):
        return equation
    note_fallback(f"`{primitive.name}` has the unknown parameter {min(unknown)}")
    return _renamed(equation, f"{primitive.name} with {min(unknown)}")


def _renamed(equation: Any, name: str) -> Any:
    primitive, stranger = equation.primitive, core.Primitive(name)
    stranger.bind, stranger.multiple_results = primitive.bind, primitive.multiple_results  # type: ignore[method-assign]
    return equation.replace(primitive=stranger)


def _as_one_equation(jaxpr: core.Jaxpr) -> Any:
    """Of all its inputs, and under a name for which no analysis has a rule."""
    note_fallback("a function has effects or mutable arrays, so its structure is not read")
    call = jax.jit(lambda *inputs: _jaxprs.evaluate(jaxpr, *inputs))
    traced = jax.make_jaxpr(call)(*(v.aval for v in _jaxprs.inputs(jaxpr)))
    return _renamed(traced.eqns[-1], "a function with effects")


def interpret(
    jaxpr: Any, inputs: list[Any], rule: Rule, of_constant: Callable[[Any], Any]
) -> list[Any]:
    """The abstract outputs of `jaxpr`, with its calls inlined.

    `of_constant` gives the abstract value of a literal or a closed-over array.
    """
    jaxpr, constants = _jaxprs.opened(jaxpr)
    given = [*map(of_constant, constants), *inputs]
    if _jaxprs.has_state(jaxpr):
        return rule(_as_one_equation(jaxpr), given)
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
            results = rule(_as_understood(equation), operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
