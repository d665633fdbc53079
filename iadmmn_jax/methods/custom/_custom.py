"""A user's steps, under the stopping test that judges every other method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._stopping._goal import Goal, Residuals, still_gaining
from iadmmn_jax._stopping._whole import whole_test
from iadmmn_jax._util._rounding import magnitude
from iadmmn_jax._util._trees import Blocks, Tree, all_finite, fill, only_if
from iadmmn_jax.methods._base import Check, Periodic, Record
from iadmmn_jax.methods._feasible import FeasibleIteration


class Iterate(NamedTuple):
    x: Blocks
    own: Tree  # the user's state
    objective: Array  # at the last check; infinite before the first


class Custom(FeasibleIteration[Iterate, None], Periodic[Iterate, None]):
    form = "custom"
    period = 10  # so that the objective adds little to steps that cost one gradient
    patience = 20
    descends = False

    def __init__(self, model: Reduced) -> None:
        super().__init__(model)
        self.method, self.args = model.traced.method, model.traced.args
        if model.original.coupling.wide:
            raise ValueError(
                "this method moves x alone, but B has more columns than rows, so x does not fix y; "
                "use Adaptive or IADMMn"
            )

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        first = self.method.init(self.first_point(x, y), self.args)
        return Iterate(first.x, first.own, self.model.scalar(jnp.inf))

    def moved_to(self, iterate: Iterate, x: Blocks) -> Iterate:
        return self.start(x, None, None)

    def step(self, iterate: Iterate, steps: Array) -> Iterate:
        x, own = self.method.step((iterate.x, iterate.own), self.args)
        return Iterate(x, own, iterate.objective)

    def adapt(self, iterate: Iterate, check: Check[None], steps: Array) -> Iterate:
        return iterate._replace(objective=check.record.objective)

    def check(self, iterate: Iterate, goal: Goal) -> Check[None]:
        """The test costs several gradients, so it waits until the objective has settled."""
        model, x = self.model, iterate.x
        parts = model.F(x), model.f(x), model.G(model.h(x))
        objective, inf = sum(parts[1:], parts[0]), model.scalar(jnp.inf)
        change = jnp.abs(iterate.objective - objective)
        moving = still_gaining(change, magnitude(parts), goal.first_objective, goal.tol)
        residuals, steps = only_if(
            goal.wanted & ~(goal.hurried & moving),
            lambda x: whole_test(model, x, goal),
            x,
            (Residuals(inf, inf, inf), fill(x, 1)),
        )
        return Check(
            record=Record(x, objective, residuals, steps),
            finite=all_finite((objective, x)) & ~jnp.isnan(residuals.worst),
            beta=model.scalar(jnp.nan),
            findings=None,
        )
