"""Pack a user's pytree into real arrays, which are all that the methods see."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from iadmmn_jax._util import _arrays
from iadmmn_jax._util._trees import Blocks, Tree, flatten, is_complex, leaves, tmap


class _Role(enum.Enum):
    REAL = enum.auto()
    COMPLEX = enum.auto()  # packed with a last axis for its two parts
    FIXED = enum.auto()  # an array that is not an unknown


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packing:
    """The packed tree has the user's structure, with None for each leaf that is not an unknown."""

    fixed: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    # For each leaf its role; or the leaf itself, where that is neither an unknown nor an array.
    roles: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    bare: bool = dataclasses.field(default=False, metadata={"static": True})  # one block, as given

    @classmethod
    def of(cls, arrays: Tree) -> "Packing":
        flat, structure = flatten(arrays)
        return cls([], structure, tuple(map(_role_of_unknown, flat)))

    def pack(self, tree: Tree) -> Tree:
        def packed(role: Any, leaf: Any) -> Any:
            if role is _Role.COMPLEX:
                arrays = jnp if isinstance(leaf, jax.Array) else np
                return arrays.stack([arrays.real(leaf), arrays.imag(leaf)], -1)
            return leaf if role is _Role.REAL else None

        return self.structure.unflatten(map(packed, self.roles, leaves(tree)))

    def unknowns(self, packed: Tree) -> Tree:
        """`packed`, with its complex leaves whole again."""
        roles = filter(_is_unknown, self.roles)
        return tmap(
            lambda v: lax.complex(v[..., 0], v[..., 1]) if next(roles) is _Role.COMPLEX else v,
            packed,
        )

    def unpack(self, packed: Tree) -> Tree:
        if not self.roles:
            return None
        unknowns = iter(leaves(self.unknowns(packed)))
        sources = {_Role.REAL: unknowns, _Role.COMPLEX: unknowns, _Role.FIXED: iter(self.fixed)}
        flat = (next(sources[role]) if isinstance(role, _Role) else role for role in self.roles)
        tree = self.structure.unflatten(flat)
        return tree[0] if self.bare else tree


class Packings(NamedTuple):
    """None stands for a tree that is used as it is."""

    x: Packing | None = None
    y: Packing | None = None
    h: Packing | None = None


def unpack(packing: Packing | None, packed: Tree) -> Tree:
    return packed if packing is None or packed is None else packing.unpack(packed)


def pack(packing: Packing | None, tree: Tree) -> Tree:
    return tree if packing is None or tree is None else packing.pack(tree)


def packing_for(arrays: Tree) -> Packing | None:
    return Packing.of(arrays) if is_complex(arrays) else None


def through(
    inputs: tuple[Packing | None, ...],
    output: Packing | None,
    function: Callable[..., Any],
    *given: Tree,
) -> Tree:
    """Call `function` with its first arguments unpacked, and pack its result."""
    return pack(output, function(*map(unpack, inputs, given), *given[len(inputs) :]))


def as_blocks(x0: Any) -> tuple[Blocks, Packing | None]:
    """The start as a tuple of real blocks with one dtype, and how to unpack them."""
    bare = not isinstance(x0, tuple | list)
    given = (x0,) if bare else tuple(x0)
    if not given:
        raise TypeError("x0 must be an array, a pytree, or a non-empty tuple of blocks")
    given = tmap(lambda v: _arrays.unwrapped("x0", v) if _arrays.is_array(v) else v, given)
    flat, structure = flatten(given)
    parts = jax.tree.leaves(given, is_leaf=_is_module)
    roles = tuple(role for part in parts for role in _roles(part, bare))
    fixed = [leaf for leaf, role in zip(flat, roles, strict=True) if role is _Role.FIXED]
    packing = Packing(_arrays.take_all("x0", fixed), structure, roles, bare)
    blocks = packing.pack(given)
    for i, block in enumerate(blocks):
        name = "x0" if bare else f"x0[{i}]"
        if leaves(given[i]) and not leaves(block):
            raise TypeError(f"{name} must hold arrays of numbers, got {given[i]!r:.80}")
        if not leaves(block) or any(np.size(leaf) == 0 for leaf in leaves(block)):
            raise ValueError(f"{name} is empty")
    dtype = jnp.result_type(*(v for v, r in zip(flat, roles, strict=True) if _is_unknown(r)), float)
    dtype = jnp.finfo(dtype).dtype
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"x0 must be float32 or float64, got {dtype}")
    plain = not bare and all(role is _Role.REAL for role in roles)
    blocks = (take_start("x0", blocks[0], dtype),) if bare else take_start("x0", blocks, dtype)
    return blocks, None if plain else packing


def take_start(name: str, tree: Tree, real: Any) -> Tree:
    def taken(path: Any, leaf: Any) -> Any:
        return _arrays.take_floats(name + jax.tree_util.keystr(path), leaf, real)

    return jax.tree.map_with_path(taken, tree)


def cast(tree: Tree, real: Any) -> Tree:
    return tmap(lambda leaf: _arrays.cast(leaf, real), tree)


def cast_floats(tree: Tree, real: Any) -> Tree:
    return tmap(lambda leaf: cast(leaf, real) if _is_inexact(leaf) else leaf, tree)


def _is_inexact(leaf: Any) -> bool:
    if hasattr(leaf, "dtype"):
        return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))
    return isinstance(leaf, float | complex)


def _is_unknown(role: Any) -> bool:
    return role is _Role.REAL or role is _Role.COMPLEX


def _is_module(node: Any) -> bool:
    return any(kind.__module__.startswith("equinox.") for kind in type(node).__mro__)


def _role_of_unknown(leaf: Any) -> _Role:
    return _Role.COMPLEX if jnp.iscomplexobj(leaf) else _Role.REAL


def _roles(part: Any, bare: bool) -> list[Any]:
    """Every number is an unknown; but of an Equinox module, only the floating arrays are.

    A module keeps its plain floats as unknowns if it has no such array, or if it holds nothing but
    floats and stands in a tuple of blocks.
    """
    flat = leaves(part)
    if not _is_module(part):
        kind = getattr(part, "dtype", type(part))
        number = hasattr(part, "dtype") or isinstance(part, int | float | complex)
        unknown = [number and any(jnp.issubdtype(kind, k) for k in (jnp.number, jnp.bool_))]
    else:
        unknown = [_is_inexact(leaf) and hasattr(leaf, "dtype") for leaf in flat]
        if not any(unknown) or (not bare and all(map(_is_inexact, flat))):
            unknown = [_is_inexact(leaf) for leaf in flat]
    return [
        _role_of_unknown(leaf) if free else _Role.FIXED if _is_fixed_array(leaf) else leaf
        for leaf, free in zip(flat, unknown, strict=True)
    ]


def _is_fixed_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biu"
    )
