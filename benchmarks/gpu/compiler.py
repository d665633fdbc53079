"""XLA's GPU compiler, aimed at an A100 that need not be there. It is in the extra `gpu-model`."""

import importlib.util
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "rows"
_A100 = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def is_installed():
    wanted = "jax_cuda12_plugin", "nvidia", "nvidia.cuda_nvcc"
    return all(importlib.util.find_spec(name) for name in wanted)


def _mesh(devices):
    hardware = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "A100" '
        f"dnn_version_info {{ major: 9 minor: 8 }} gpu_device_info {{ {hardware} }}"
    )
    found = topologies.get_topology_desc(
        "a100", "cuda", target_config=target, topology=f"1x1x{devices}"
    )
    return Mesh(np.array(found.devices), (AXIS,))


def compile_for_gpu(function, *arguments, devices=1, split=()):
    """Only the shapes of the `arguments` matter. Those numbered in `split` are sharded by rows.

    While it is traced, the package is told that it runs on a GPU. JAX's caches do not know of that,
    so they are emptied before and after.
    """
    mesh = _mesh(devices)

    def placed(tree, by_rows):
        where = NamedSharding(mesh, PartitionSpec(AXIS) if by_rows else PartitionSpec())
        shapes = jax.eval_shape(lambda tree: tree, tree)
        return jax.tree.map(
            lambda s: jax.ShapeDtypeStruct(s.shape, s.dtype, sharding=where), shapes
        )

    shapes = [placed(argument, k in split) for k, argument in enumerate(arguments)]
    jax.clear_caches()
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        lowered = jax.jit(function).lower(*shapes)
    jax.clear_caches()
    (toolkit,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    options = {
        "xla_gpu_cuda_data_dir": toolkit,
        "xla_gpu_autotune_level": 0,  # it times kernels on the device
    }
    return lowered.compile(options)
