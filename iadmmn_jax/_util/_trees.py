"""Pytree arithmetic that stays finite at zero and never reshapes a sharded array."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from optax import tree as ot

from ._hardware import branches_are_dear

Tree = Any
Value = TypeVar("Value")
Blocks = tuple[Any, ...]
LinearMap = Callable[[Tree], Tree]

tmap = jax.tree.map
leaves = jax.tree.leaves
total: Callable[[Tree], Array] = ot.sum
select = ot.where
# JAX's own annotations of these two name a class that mypy cannot see.
flatten: Callable[..., tuple[list[Any], Any]] = jax.tree.flatten
structure_of: Callable[..., Any] = jax.tree.structure


def size(tree: Tree) -> int:
    """Unlike optax's, it takes the shapes of arrays too."""
    return sum(leaf.size for leaf in leaves(tree))


def dot(a: Tree, b: Tree) -> Array:
    """`ot.vdot` and `ot.norm` would flatten, and so gather, a sharded array."""
    return total(ot.mul(a, b))


def norm(tree: Tree) -> Array:
    return jnp.sqrt(dot(tree, tree))


def nbytes(tree: Tree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves(tree))


def largest(tree: Tree) -> Array:
    return jnp.max(jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in leaves(tree)]))


def all_finite(tree: Tree) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in leaves(tree)]))


def dtype_of(tree: Tree) -> Any:
    return leaves(tree)[0].dtype


def is_complex(tree: Tree) -> bool:
    return any(map(jnp.iscomplexobj, leaves(tree)))


def in_precision(leaf: Any, real: Any) -> Any:
    """The dtype `real`, or for a complex leaf the complex one of that precision."""
    return np.result_type(real, np.complex64) if jnp.iscomplexobj(leaf) else real


def eps_of(tree: Tree) -> float:
    return float(jnp.finfo(dtype_of(tree)).eps)


def shapes_of(tree: Tree) -> Tree:
    return tmap(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def fill(like: Tree, value: Any) -> Tree:
    return tmap(lambda leaf: jnp.full(leaf.shape, value, leaf.dtype), like)


def member(tree: Tree, k: Any) -> Tree:
    """Of a batch along the first axis."""
    return tmap(lambda leaf: leaf[k], tree)


def ravelled(tree: Tree) -> Array:
    return ravel_pytree(tree)[0]


def with_block(x: Blocks, i: int, block: Tree) -> Blocks:
    return (*x[:i], block, *x[i + 1 :])


def ratio(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is not positive."""
    usable = bottom > 0
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), otherwise)


def scramble(bits: Array) -> Array:
    """Mix 32-bit words, with the multipliers of MurmurHash3."""
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return bits


def hash_of_positions(shape: tuple[int, ...], seed: Any) -> Array:
    bits = jnp.full(shape, seed + 1, jnp.uint32)
    for axis in range(len(shape)):
        bits = bits * jnp.uint32(0x9E3779B1) + lax.broadcasted_iota("uint32", shape, axis)
    return scramble(bits)


def probe(like: Tree, seed: Any = 0) -> Tree:
    """Reproducible noise of mean 0 and variance 1, with no entry near 0.

    A hash of each entry's position compiles far faster than `jax.random`, fuses into its
    consumer, and gives the same numbers however the array is sharded.
    """

    def noise(number: int, leaf: Any) -> Array:
        bits = hash_of_positions(leaf.shape, jnp.asarray(seed, jnp.uint32) * 7919 + number)
        uniform = (bits >> 8).astype(leaf.dtype) / 2**24 - 0.5
        return (uniform + jnp.where(uniform < 0, -0.5, 0.5)) * (12 / 7) ** 0.5

    flat, structure = flatten(like)
    return structure.unflatten([noise(number, leaf) for number, leaf in enumerate(flat)])


def drawn(draw: Callable[..., Array], key: Array, shape: tuple[int, int], *more: Any) -> Array:
    """`draw(key, shape, *more)`, which takes a CPU seconds to compile unless it is flat."""
    return stored(draw(key, (shape[0] * shape[1],), *more)).reshape(shape)


def probe_at(value: Tree, seed: Any = 0) -> Tree:
    """A `probe` that depends on `value`, so that XLA shards it alike and does not keep it."""
    return tmap(lambda v, noise: jnp.where(jnp.isnan(v), v, noise), value, probe(value, seed))


def stored(tree: Value) -> Value:
    """`tree`, computed once. XLA would compile its formulas into each kernel that reads it."""
    return lax.optimization_barrier(tree)


def after(value: Array, tree: Tree) -> Tree:
    """`tree`, computed only once `value` is, so that their large temporaries can share memory.

    Its floats turn NaN if `value` is.
    """
    lost = jnp.isnan(value.astype(float))

    def wait(leaf: Array) -> Array:
        return jnp.where(lost, jnp.nan, leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return tmap(wait, tree)


def when(flag: Array, function: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`function(value)` if `flag`, else `value`.

    Under `vmap`, `lax.cond` always pays for the branch. This pays only if some member needs it.
    """

    def once(carry: Any) -> Any:
        return False, function(carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (flag, value))[1]


def only_if(flag: Array, function: Callable[[Tree], Tree], inputs: Tree, otherwise: Tree) -> Tree:
    """`function(inputs)` if `flag`, else `otherwise`, at the cost of a `when`.

    XLA lifts out of a loop all that does not depend on its carry, and would then always run it. So
    the inputs are made to depend on the flag.
    """

    def once(carry: Any) -> Any:
        return False, function(stored((carry[0], inputs))[1])

    return lax.while_loop(lambda carry: carry[0], once, (flag, otherwise))[1]


def cheap_if(flag: Array, function: Callable[[Tree], Tree], inputs: Tree, otherwise: Tree) -> Tree:
    """`only_if`, for work that costs an accelerator less than a branch does, and so always runs."""
    if branches_are_dear():
        return select(flag, function(inputs), otherwise)
    return only_if(flag, function, inputs, otherwise)
