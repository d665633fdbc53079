"""A `vmap` of solves in which a member that ends hands its lane to the next.

Under a plain `vmap`, all members step until the slowest ends. A CPU gains little from a wide batch,
so there the members queue for a few lanes; and large ones, which fill it alone, for one.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._engine._loop import Loop, Run
from iadmmn_jax._engine._solution import Solution
from iadmmn_jax._tracing._sharding import is_on_a_mesh
from iadmmn_jax._util._hardware import full_precision, on_cpu
from iadmmn_jax._util._trees import leaves, member, size, tmap
from iadmmn_jax.methods._base import Record

from ._lanes import Inputs, Members, through_lanes

# Enough to spread the cost of launching each kernel. With a g, a step is dearer, and the slowest
# members, which end alone, take far more steps than the rest.
_LANES, _LANES_WITH_G = 128, 16
_LARGE = 2**14  # entries of y, from which a kernel's work outweighs its launch


def solve_in_turn(history: int, inputs: Inputs) -> tuple[Solution, Record]:
    """The solution, and the record that its derivative needs."""

    @full_precision()
    def alone(inputs: Inputs) -> tuple[Solution, Record]:
        return _finished(inputs, Loop(*inputs[:2], history), None)

    traced, _, limits = inputs
    calls_host = limits.progress is not None or limits.callback is not None
    if not on_cpu() or calls_host or is_on_a_mesh(inputs):
        return alone(inputs)
    lanes = _LANES if traced.g is None else _LANES_WITH_G
    large = size(traced.h.output) >= _LARGE
    queued = jax.custom_batching.custom_vmap(alone)

    @queued.def_vmap
    def batch(count: int, batched: Any, inputs: Inputs) -> Any:
        members = Members(inputs, leaves(batched), history, count)
        if large and not is_on_a_mesh(inputs):
            results = lax.map(lambda k: alone(members.at(k)), jnp.arange(count))
        else:
            plain = count < 2 * lanes or is_on_a_mesh(inputs)
            results = members.each(_finished, None if plain else _queued(members, lanes))
        return results, tmap(lambda _: True, results)

    return queued(inputs)


def _finished(inputs: Inputs, loop: Loop, run: Run | None) -> tuple[Solution, Record]:
    """Of a run that has ended; without one, it is run here."""
    traced, start, limits = inputs
    run = loop.complete(loop.first_run(start, limits), limits) if run is None else run
    record = run.shown._replace(steps=loop.iteration.proximal_steps(run.shown))
    return loop.result(run, limits.tol), record._replace(point=None) if traced.g is None else record


def _queued(members: Members, lanes: int) -> Run:
    """All members begin together, and finish together, as a lane may see only a few steps."""

    def leave(runs: Run, numbers: Array, ended: Run) -> Run:
        return tmap(lambda all, new: all.at[numbers].set(new, mode="drop"), runs, ended)

    first = members.first_runs()
    return through_lanes(members, lanes, functools.partial(member, first), leave, first)
