"""A user's steps, under the stopping test that judges every other method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._convexity import is_convex_at
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._stopping._by_products import by_products
from iadmmn_jax._stopping._goal import Goal, Residuals, still_gaining
from iadmmn_jax._stopping._verdict import Progress
from iadmmn_jax._util._rounding import magnitude
from iadmmn_jax._util._trees import Blocks, Tree, all_finite, when
from iadmmn_jax.methods._base import Check, Periodic, Record
from iadmmn_jax.methods._feasible import FeasibleIteration


class Iterate(NamedTuple):
    x: Blocks
    own: Tree  # the user's state
    objective: Array  # at the last check; infinite before the first


class Custom(FeasibleIteration[Iterate, Blocks], Periodic[Iterate, Blocks]):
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

    def step(self, iterate: Iterate, steps: Array) -> Iterate:
        x, own = self.method.step((iterate.x, iterate.own), self.args)
        return Iterate(x, own, iterate.objective)

    def adapt(self, iterate: Iterate, check: Check[Blocks], steps: Array) -> Iterate:
        """A nudged method starts afresh, as its state may hold what it knew of the old point."""
        iterate = when(check.nudges, lambda _: self.start(check.findings, None, None), iterate)
        return iterate._replace(objective=check.record.objective)

    def check(self, iterate: Iterate, goal: Goal) -> Check[Blocks]:
        """The test costs several gradients, so it waits until the objective has settled."""
        model, x, zero = self.model, iterate.x, self.model.scalar(0)
        parts = model.F(x), model.f(x), model.G(model.h(x))
        objective = sum(parts[1:], parts[0])
        change = jnp.abs(iterate.objective - objective)
        moving = still_gaining(change, magnitude(parts), goal.first_objective, goal.tol)
        tested = by_products(model, x, goal, due=~(goal.unread & moving))
        return Check(
            record=Record(x, objective, Residuals(tested.residual, zero, zero), tested.steps),
            finite=all_finite((objective, x)) & ~jnp.isnan(tested.residual),
            beta=model.scalar(jnp.nan),
            findings=tested.nudged,
            progress=Progress(tested.height, tested.blur, convex=is_convex_at(model, x)),
        )
