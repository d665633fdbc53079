"""The scheduler of batches: members queue for lanes, and one that ends hands its lane on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._engine._loop import Limits, Loop, Run, Start
from iadmmn_jax._engine._solution import State
from iadmmn_jax._model._model import TracedProblem
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Tree, fill, leaves, member, select, structure_of, tmap

_BUSY = 0.75  # of the lanes; with fewer at work, the waiting members come in

Inputs = tuple[TracedProblem, Start | State, Limits]


class Members(NamedTuple):
    inputs: Inputs
    batched: list[bool]  # for each of their leaves
    history: int
    number: int

    def at(self, index: Any) -> Inputs:
        flat = zip(leaves(self.inputs), self.batched, strict=True)
        return structure_of(self.inputs).unflatten(v[index] if own else v for v, own in flat)

    def only(self, chosen: Array) -> "Members":
        return self._replace(inputs=self.at(chosen), number=len(chosen))

    def each(self, function: Callable[[Inputs, Loop, Any], Any], runs: Any = None) -> Any:
        @full_precision()
        def of_one(flat: list[Array], run: Any) -> Any:
            own = structure_of(self.inputs).unflatten(flat)
            return function(own, Loop(own[0], own[1], self.history), run)

        if self.number == 1:  # without `vmap`, which would slow the matrix products
            return tmap(lambda v: jnp.stack([v]), of_one(leaves(self.at(0)), member(runs, 0)))
        axes = [0 if own else None for own in self.batched]
        return jax.vmap(of_one, (axes, 0), axis_size=self.number)(leaves(self.inputs), runs)

    def first_runs(self) -> Run:
        return self.each(lambda own, loop, _: loop.first_run(*own[1:]))


class _Queue(NamedTuple):
    runs: Any  # one in each lane; a single lane is always free, and keeps none
    holding: Array  # their members' numbers; past the last one, the lane is idle
    waiting: Array  # the next member
    results: Tree


def through_lanes(
    members: Members,
    lanes: int,
    enter: Callable[[Array], Run],
    leave: Callable[[Tree, Array, Run], Tree],
    results: Tree,
) -> Tree:
    """`enter(numbers)` gives those members' first runs, and `leave(results, numbers, runs)` files
    their last. A lane with nothing to file has a number past the last member."""
    count = members.number

    def shift(queue: _Queue) -> _Queue:
        free = queue.holding >= count
        following = queue.waiting + jnp.cumsum(free, dtype=jnp.int32) - 1
        holding, waiting = jnp.where(free, following, queue.holding), following[-1] + 1
        numbers = jnp.minimum(holding, count - 1)
        runs = enter(numbers) if lanes == 1 else jax.vmap(select)(free, enter(numbers), queue.runs)
        least = jnp.where(waiting < count, int(_BUSY * lanes), 0)
        runs = _advanced(members.only(numbers), runs._replace(done=holding >= count), least)
        results = leave(queue.results, jnp.where(runs.done, holding, count), runs)
        kept = None if lanes == 1 else runs
        return _Queue(kept, jnp.where(runs.done, count, holding), waiting, results)

    idle = jnp.full(lanes, count, jnp.int32)
    runs = None if lanes == 1 else fill(jax.eval_shape(enter, idle), 0)
    queue = _Queue(runs, idle, jnp.int32(0), results)
    return lax.while_loop(
        lambda q: (q.waiting < count) | jnp.any(q.holding < count), shift, queue
    ).results


def _advanced(working: Members, before: Run, least: Array) -> Run:
    """Until at most so many runs are left at work."""
    if working.number == 1:
        return working.each(lambda own, loop, run: loop.complete(run, own[2]), before)

    def one_round(own: Inputs, loop: Loop, run: Run) -> Run:
        new = loop.round(run, own[2])  # it leaves the large state of an ended run alone
        return Run(new.state, *select(run.done, run[1:], new[1:]))

    with jax.named_scope("rounds"):
        return lax.while_loop(
            lambda runs: jnp.sum(~runs.done) > least, lambda r: working.each(one_round, r), before
        )
