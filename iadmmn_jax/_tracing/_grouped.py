"""A `vmap` that runs its members a group at a time."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from iadmmn_jax._util._hardware import on_cpu

_GROUP = 16  # enough to spread the cost of launching each kernel


def in_groups(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap` a loop runs until its slowest member ends. A CPU gains little from a wide batch,
    so there each group of members gets a loop of its own."""
    if not on_cpu() or not jax.sharding.get_abstract_mesh().empty:
        return function
    grouped = jax.custom_batching.custom_vmap(function)

    @grouped.def_vmap
    def batch(count: int, batched: Any, *inputs: Any) -> Any:
        leaves, structure = jax.tree.flatten(inputs)
        flags = jax.tree.leaves(batched)

        def member(k: jax.Array) -> Any:
            own = (leaf[k] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True))
            return function(*jax.tree.unflatten(structure, own))

        # The last group is filled with repeats, so that one program serves all.
        width = min(count, _GROUP)
        members = jax.numpy.arange(count + -count % width).clip(max=count - 1)
        results = lax.map(member, members, batch_size=width)
        return jax.tree.map(lambda v: v[:count], results), jax.tree.map(lambda _: True, results)

    return grouped
