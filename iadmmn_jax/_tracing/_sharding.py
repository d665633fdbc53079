"""Accept arrays from a mesh with explicit axes, which is what `jax.make_mesh` builds.

On such a mesh every contraction over a sharded axis must name its result's sharding. Users'
functions do not, so the solve runs with those axes left to the compiler.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec

from iadmmn_jax._util._trees import leaves, tmap


def compiler_sharded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Each result is sharded like an input of its shape, or else replicated."""

    @functools.wraps(function)
    def call(*inputs: Any) -> Any:
        types = [jax.typeof(leaf) for leaf in leaves(inputs)]
        explicit = [t for t in types if t.sharding.mesh.explicit_axes]
        if not explicit:
            return function(*inputs)
        specs = {t.shape: t.sharding.spec for t in explicit if any(t.sharding.spec)}
        with jax.sharding.use_abstract_mesh(explicit[0].sharding.mesh):
            automatic = functools.partial(jax.sharding.auto_axes, function)
            results = jax.eval_shape(automatic(out_sharding=PartitionSpec()), *inputs)
            wanted = tmap(lambda result: specs.get(result.shape, PartitionSpec()), results)
            return automatic(out_sharding=wanted)(*inputs)

    return call
