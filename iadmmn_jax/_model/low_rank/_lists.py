"""Work along a long list of entries in parts, so that no array has a row for every entry."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from iadmmn_jax._tracing._sharding import is_on_a_mesh
from iadmmn_jax._util._hardware import sizes
from iadmmn_jax._util._trees import Tree, leaves, tmap

_FEW_PARTS = 8  # a list of no more is taken whole, which compiles sooner


def scan_list(
    step: Callable[[Any, Tree], tuple[Any, Tree]], carry: Any, entries: Tree, width: int
) -> tuple[Any, Tree]:
    """`step(carry, entries)`, which forms `width` numbers an entry, and returns one or none.

    On a mesh the list is taken whole, as a scan would gather its shards on every device.
    """
    length = len(leaves(entries)[0])
    part = max(sizes().list_part // width, 1)
    if is_on_a_mesh(entries) or length <= _FEW_PARTS * part:
        return step(carry, entries)
    whole = length - length % part
    parts = tmap(lambda leaf: leaf[:whole].reshape(-1, part, *leaf.shape[1:]), entries)
    carry, results = lax.scan(step, carry, parts)
    carry, rest = step(carry, tmap(lambda leaf: leaf[whole:], entries))
    return carry, tmap(jnp.append, results, rest)
