"""A `vmap` of solves in which a member that ends hands its lane to the next.

Under a plain `vmap`, all members step until the slowest ends. A CPU gains little from a wide batch,
so there the members queue for a few lanes; and large ones, which fill it alone, for one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._engine._loop import Limits, Loop, Run, Start
from iadmmn_jax._engine._solution import Solution, State
from iadmmn_jax._model._model import Bound
from iadmmn_jax._tracing._sharding import is_on_a_mesh
from iadmmn_jax._util._hardware import full_precision, on_cpu
from iadmmn_jax._util._trees import leaves, select, size, tmap
from iadmmn_jax.methods._base import Record

# Enough to spread the cost of launching each kernel. With a g, a step is dearer, and the slowest
# members, which end alone, take far more steps than the rest.
_LANES, _LANES_WITH_G = 128, 16
_LARGE = 2**14  # entries of y, from which a kernel's work outweighs its launch
_BUSY = 0.75  # of the lanes; with fewer at work, the waiting members come in

Inputs = tuple[Bound, Start | State, Limits]


class _Queue(NamedTuple):
    runs: Run  # of all members
    holding: Array  # the member in each lane
    waiting: Array  # the next member


def solve_in_turn(history: int, inputs: Inputs) -> tuple[Solution, Record]:
    """The solution, and the record that its derivative needs."""

    @full_precision()
    def alone(inputs: Inputs) -> tuple[Solution, Record]:
        return _finished(inputs, Loop(*inputs[:2], history), None)

    bound, _, limits = inputs
    calls_host = limits.progress is not None or limits.callback is not None
    if not on_cpu() or calls_host or is_on_a_mesh(inputs):
        return alone(inputs)
    lanes = _LANES if bound.g is None else _LANES_WITH_G
    large = size(bound.h.output) >= _LARGE
    queued = jax.custom_batching.custom_vmap(alone)

    @queued.def_vmap
    def batch(count: int, batched: Any, inputs: Inputs) -> Any:
        members = _Members(inputs, leaves(batched), history, count)
        if large and not is_on_a_mesh(inputs):
            results = members.one_by_one(alone)
        else:
            plain = count < 2 * lanes or is_on_a_mesh(inputs)
            results = members.each(_finished, None if plain else _through_lanes(members, lanes))
        return results, tmap(lambda _: True, results)

    return queued(inputs)


def _finished(inputs: Inputs, loop: Loop, run: Run | None) -> tuple[Solution, Record]:
    """Of a run that has ended; without one, it is run here."""
    bound, start, limits = inputs
    run = loop.run(start, limits) if run is None else run
    record = run.shown._replace(point=None) if bound.g is None else run.shown
    return loop.finish(run, limits.tol), record


class _Members(NamedTuple):
    inputs: Inputs
    batched: list[bool]  # for each of their leaves
    history: int
    number: int

    def only(self, chosen: Array) -> "_Members":
        flat = zip(leaves(self.inputs), self.batched, strict=True)
        inputs = self._with([leaf[chosen] if batched else leaf for leaf, batched in flat])
        return self._replace(inputs=inputs, number=len(chosen))

    def each(self, function: Callable[[Inputs, Loop, Any], Any], runs: Any = None) -> Any:
        @full_precision()
        def member(flat: list[Array], run: Any) -> Any:
            own = self._with(flat)
            return function(own, Loop(*own[:2], self.history), run)

        axes = [0 if batched else None for batched in self.batched]
        return jax.vmap(member, (axes, 0), axis_size=self.number)(leaves(self.inputs), runs)

    def one_by_one(self, function: Callable[[Inputs], Any]) -> Any:
        def member(k: Array) -> Any:
            flat = zip(leaves(self.inputs), self.batched, strict=True)
            return function(self._with([leaf[k] if batched else leaf for leaf, batched in flat]))

        return lax.map(member, jnp.arange(self.number))

    def _with(self, flat: list[Array]) -> Inputs:
        return jax.tree.unflatten(jax.tree.structure(self.inputs), flat)


def _through_lanes(members: _Members, lanes: int) -> Run:
    def one_round(own: Inputs, loop: Loop, run: Run) -> Run:
        return select(run.done, run, loop.round(run, own[2]))

    def off_saddle(own: Inputs, loop: Loop, runs: tuple[Run, Run]) -> Run:
        return loop.off_saddle(runs[1], own[2], wanted=~runs[0].done)

    def shift(queue: _Queue) -> _Queue:
        working, before = members.only(queue.holding), tmap(lambda v: v[queue.holding], queue.runs)
        least = jnp.where(queue.waiting < members.number, int(_BUSY * lanes), 0)
        runs = lax.while_loop(
            lambda runs: jnp.sum(~runs.done) > least,
            lambda runs: working.each(one_round, runs),
            before,
        )
        runs = working.each(off_saddle, (before, runs))
        following = queue.waiting + jnp.cumsum(runs.done, dtype=jnp.int32) - 1
        return _Queue(
            runs=tmap(lambda all, new: all.at[queue.holding].set(new), queue.runs, runs),
            holding=jnp.where(runs.done & (following < members.number), following, queue.holding),
            waiting=following[-1] + 1,
        )

    runs = members.each(lambda own, loop, _: loop.first_run(*own[1:]))
    queue = _Queue(runs, jnp.arange(lanes, dtype=jnp.int32), jnp.int32(lanes))
    return lax.while_loop(lambda q: ~jnp.all(q.runs.done[q.holding]), shift, queue).runs
