"""Run under a mesh: one with explicit axes, or the manual axes of a `jax.shard_map`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, PartitionSpec

from iadmmn_jax._util._fallbacks import note_fallback
from iadmmn_jax._util._trees import leaves, tmap

from . import _jaxprs


def is_on_a_mesh(tree: Any) -> bool:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves(tree))
    return not all(mesh.empty for mesh in (jax.sharding.get_abstract_mesh(), *meshes))


def compiler_sharded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Leave a mesh's explicit axes, which are what `jax.make_mesh` builds, to the compiler.

    On such axes every contraction must name its result's sharding, and users' functions do not.
    Each result is sharded like an input of its shape, or as a stack of such, or else replicated.
    """

    @functools.wraps(function)
    def call(*inputs: Any) -> Any:
        types = [jax.typeof(leaf) for leaf in leaves(inputs)]
        explicit = [t for t in types if t.sharding.mesh.explicit_axes]
        if not explicit:
            return function(*inputs)
        specs = {t.shape: t.sharding.spec for t in explicit if any(t.sharding.spec)}

        def spec_of(result: Any) -> PartitionSpec:
            stacked = (
                PartitionSpec(None, *specs.get(result.shape[1:], ())) if result.ndim > 2 else None
            )
            return specs.get(result.shape, stacked or PartitionSpec())

        with jax.sharding.use_abstract_mesh(explicit[0].sharding.mesh):
            automatic = functools.partial(jax.sharding.auto_axes, function)
            results = jax.eval_shape(automatic(out_sharding=PartitionSpec()), *inputs)
            wanted = tmap(spec_of, results)
            return automatic(out_sharding=wanted)(*inputs)

    return call


def without_explicit_mesh() -> contextlib.AbstractContextManager[Any]:
    """A jaxpr remembers the mesh that it was traced under, and `compiler_sharded` changes it."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.explicit_axes:
        return contextlib.nullcontext()
    if not mesh.manual_axes:
        return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
    automatic = dict.fromkeys(mesh.explicit_axes, jax.sharding.AxisType.Auto)
    return jax.sharding.use_abstract_mesh(mesh.update_axis_types(automatic))


def check_for_shard_map(name: str, jaxpr: core.Jaxpr) -> None:
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if used := [axis for e in jaxpr.effects if (axis := getattr(e, "name", None)) in manual]:
        raise ValueError(
            f"{name} uses the axis {used[0]!r} of a shard_map, where each device solves a problem "
            "of its own; to spread one problem over devices, shard its arrays and use jit"
        )
    typed = (v.aval.manual_axis_type.varying for v in _jaxprs.inputs(jaxpr))
    if manual and _switch() is None and any(typed):
        raise ValueError(
            f"{name} closes over an array of a shard_map, whose type this JAX cannot hide; put "
            "that array in args, or give shard_map check_vma=False"
        )


# `jax.shard_map` types each array by the axes over which it varies, and a loop's carry must keep
# its type. Each device solves alone, so `_retype` hides those types while it does.
_retype = core.Primitive("retype_varying")
_retype.def_impl(lambda value, varying: value)
_retype.def_abstract_eval(
    lambda kind, varying: kind.update(
        manual_axis_type=kind.manual_axis_type.update(varying=varying)
    )
)
mlir.register_lowering(_retype, lambda context, value, varying: [value])
batching.defvectorized(_retype)
ad.deflinear2(_retype, lambda back, value, varying: [_retype.bind(back, varying=_varying(value))])


def _varying(value: Any) -> frozenset[Any]:
    kind = value.aval if isinstance(value, ad.UndefinedPrimal) else jax.typeof(value)
    return kind.manual_axis_type.varying


def _switch() -> Any:
    try:
        from jax._src.config import _check_vma  # JAX has no public switch
    except ImportError:
        note_fallback("this JAX goes on checking which arrays vary over a shard_map's devices")
        return None
    return _check_vma


def without_varying_types() -> contextlib.AbstractContextManager[Any]:
    switch = _switch() if jax.sharding.get_abstract_mesh().manual_axes else None
    return contextlib.nullcontext() if switch is None else switch(False)


def on_each_device(function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, also inside a `jax.shard_map`."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*inputs)
    axes = frozenset().union(*map(_varying, leaves(inputs)))

    def hide(value: Array) -> Array:
        # Marking a shared value as varying makes its derivative a sum over the devices.
        missing = tuple(axes - _varying(value))
        value = lax.pcast(value, missing, to="varying") if missing else value
        return _retype.bind(value, varying=frozenset())

    @jax.jit  # step by step, `shard_map` would believe the hidden types
    def call(inputs: Any) -> Any:
        inputs = tmap(hide, inputs)
        with without_varying_types():
            results = function(*inputs)
        return tmap(lambda value: _retype.bind(value, varying=axes), results)

    return call(inputs)
