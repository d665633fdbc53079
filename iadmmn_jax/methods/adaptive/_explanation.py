"""What `explain` says of `Adaptive`."""

import itertools
from collections.abc import Iterator

from iadmmn_jax._model.low_rank._factors import Factor
from iadmmn_jax._model.low_rank._low_rank import LowRank
from iadmmn_jax._util._trees import size

from ._choice import FORMS, Facts, choose_form, reason_against
from .alternating._alternating import reason_not_to_sweep


def explanation(facts: Facts, forced: str | None) -> str:
    form = choose_form(facts, forced)
    lines = [f"form: {form}" + ", as forced" * (forced is not None), "structure:"]
    lines += [f"  {line}" for line in _structure(facts, form)]
    earlier = itertools.takewhile(lambda name: name != form, FORMS)
    reasons = [f"  {name}: {reason_against(name, facts) or 'it applies too'}" for name in earlier]
    return "\n".join([*lines, *(["passed over:"] if reasons else []), *reasons])


def _structure(facts: Facts, form: str) -> Iterator[str]:
    model, layout = facts.model, facts.model.traced.sparsity
    yield f"{size(facts.x):,} unknowns, and {size(model.y_like):,} entries of y"
    if form == "alternating":
        yield from _low_rank(facts.low_rank)
    elif layout is not None:
        width, border = layout.ordering.width, layout.ordering.border
        yield f"the Hessian is factored as a band of width {width}, with a border of {border}"
    elif form in ("joint", "nested"):
        solver = "as a dense matrix" if facts.kind.is_matrix else "by conjugate gradients"
        yield f"the local model is solved {solver}"


def _low_rank(view: LowRank) -> Iterator[str]:
    for factor in view.factors:
        names = " with ".join(view.names[k] for k in factor.axes)
        yield f"factor {names}: {', '.join(_traits(factor))}"
    if view.relinked:
        yield "what h does after its products counts as part of G"
    reason = reason_not_to_sweep(view)
    yield f"secant steps alone, as {reason}" if reason else "sweeps, and then secant steps"


def _traits(factor: Factor) -> Iterator[str]:
    rows = " by ".join(f"{count:,}" for count in factor.rows)
    yield f"{rows} rows of {factor.width}" if factor.rows else f"one row of {factor.width}"
    if factor.mixed:
        yield "mixed by a matrix"
    if factor.overlap > 1:
        yield f"used {factor.overlap} times in one array"
