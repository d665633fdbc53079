"""Cut a function where its products end, and only entrywise operations and indexing remain.

In mask * (exp(U V) - data), all that follows U V could as well have been written into the loss.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from iadmmn_jax._tracing import _jaxprs
from iadmmn_jax._util._trees import Tree, fill, flatten, leaves, shapes_of

_MIXING = {"dot_general", "reduce_sum", "broadcast_in_dim", "concatenate", "stack", "transpose"}

Function = Callable[[Tree], Tree]


def _mixes(equation: Any) -> bool:
    """A broadcast inside a call, such as `where`, is of its constants."""

    def has_product(jaxpr: Any) -> bool:
        return any(
            inner.primitive.name in ("dot_general", "reduce_sum")
            or any(map(has_product, core.jaxprs_in_params(inner.params)))
            for inner in jaxpr.eqns
        )

    called = core.jaxprs_in_params(equation.params)
    return equation.primitive.name in _MIXING or any(map(has_product, called))


def split_off_link(function: Function, like: Tree) -> tuple[Function, Function] | None:
    """The predictor and the link, with function(x) = link(predictor(x)); None without a link."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(shapes_of(like))
    jaxpr, constants = _jaxprs.opened(closed)
    if _jaxprs.has_state(jaxpr):
        return None
    origin = {variable: variable for variable in _jaxprs.inputs(jaxpr)[len(constants) :]}

    def origins(atoms: list[Any]) -> list[Any]:
        known = (v for v in atoms if not isinstance(v, core.Literal) and v in origin)
        return list(dict.fromkeys(origin[v] for v in known))

    for equation in jaxpr.eqns:
        sources = origins(equation.invars)
        for result in equation.outvars if sources else ():
            origin[result] = result if len(sources) > 1 or _mixes(equation) else sources[0]
    cut = origins(jaxpr.outvars)
    after = [e for e in jaxpr.eqns if not set(e.outvars) & set(cut)]
    if cut == list(jaxpr.outvars) or not cut or set(cut) & set(jaxpr.invars):
        return None
    head = _jaxprs.rewired(jaxpr, jaxpr.invars, cut, _jaxprs.needed(jaxpr.eqns, cut))
    tail = _jaxprs.rewired(
        jaxpr, [*jaxpr.invars, *cut], jaxpr.outvars, _jaxprs.needed(after, jaxpr.outvars)
    )

    def predictor(x: Tree) -> Tree:
        return tuple(_jaxprs.evaluate(head, *constants, *leaves(x)))

    def link(z: Tree) -> Tree:
        results = _jaxprs.evaluate(tail, *constants, *leaves(fill(like, 0)), *z)
        return flatten(output)[1].unflatten(results)

    return predictor, link
