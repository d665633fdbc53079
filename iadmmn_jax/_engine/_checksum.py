"""A checksum of a problem, by which a resumed solve knows that its memory no longer applies."""

import dataclasses
import zlib

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._model._model import TracedProblem
from iadmmn_jax._tracing._closure import TracedFunction
from iadmmn_jax._util._trees import hash_of_positions, leaves, scramble


def checksum(traced: TracedProblem) -> Array:
    """Each entry is hashed with its position. An integer sum does not depend on its order."""
    traced = dataclasses.replace(traced, method=None)
    parts = jax.tree.leaves(traced, is_leaf=lambda node: isinstance(node, TracedFunction))
    text = "".join(part.text for part in parts if isinstance(part, TracedFunction))
    result = jnp.uint32(zlib.crc32(text.encode()))
    words = [_words(leaf) for leaf in leaves(traced)]
    # Hashing all the scalars together compiles to one kernel.
    scalars = [jnp.zeros(1, jnp.uint32), *(part.ravel() for part in words if part.size <= 2)]
    for number, part in enumerate([jnp.concatenate(scalars), *(p for p in words if p.size > 2)]):
        mixed = scramble(scramble(part) ^ hash_of_positions(part.shape, number))
        result += jnp.sum(mixed, dtype=jnp.uint32)
    return result


def _words(leaf: Array) -> Array:
    """All the bits of an array, as 32-bit words."""
    if jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key):
        return jax.random.key_data(leaf)
    leaf = jnp.asarray(leaf)
    if jnp.iscomplexobj(leaf):
        leaf = jnp.stack([leaf.real, leaf.imag], -1)
    return lax.bitcast_convert_type(
        leaf.astype(jnp.float32) if leaf.itemsize < 4 else leaf, jnp.uint32
    )
