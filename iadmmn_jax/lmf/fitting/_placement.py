"""Where a fit runs: on one device, on this machine's devices, or on many processes."""

import dataclasses
import functools
import json
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.experimental.compilation_cache import compilation_cache
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from iadmmn_jax._util._hardware import on_cpu

_CLUSTER = re.compile(r"(?P<host>.+):(?P<port>\d+),(?P<count>\d+),(?P<rank>\d+)")
_SILENCE_SECONDS = 30  # after this long without a heartbeat, a process counts as dead
_JOIN_SECONDS = 300


def join(distribute: str | None) -> None:
    """Connect to the other processes, if `distribute` names any. It must precede all JAX work."""
    if distribute in (None, "rows", "starts"):
        return
    cluster = _CLUSTER.fullmatch(str(distribute))
    if cluster is None or int(cluster["rank"]) >= int(cluster["count"]):
        raise ValueError(
            "distribute must be 'rows', 'starts' or 'HOST:PORT,PROCESSES,RANK' with RANK counted "
            f"from 0; got {distribute!r}"
        )
    if not jax.distributed.is_initialized():
        address = f"{cluster['host']}:{cluster['port']}"
        local = cluster["host"] in ("localhost", "127.0.0.1", "[::1]")
        jax.distributed.initialize(
            address,
            int(cluster["count"]),
            int(cluster["rank"]),
            # Detection under Slurm or MPI would give this process only one of its machine's GPUs.
            cluster_detection_method="deactivate",
            coordinator_bind_address=address if local else None,
            initialization_timeout=_JOIN_SECONDS,
            heartbeat_timeout_seconds=_SILENCE_SECONDS,
            shutdown_timeout_seconds=_JOIN_SECONDS,
        )


@dataclasses.dataclass(frozen=True)
class Placement:
    mesh: Mesh | None  # splits the rows
    devices: list[Any]  # share out the starts

    @classmethod
    def of(cls, distribute: str | None) -> "Placement":
        join(distribute)
        if distribute in (None, "starts"):
            return cls(None, jax.local_devices() if distribute else [])
        if jax.process_count() > 1 and on_cpu():
            # Only process 0 stores its programs. With JAX 0.12, one that was loaded deadlocks
            # with its newly compiled twins in the other processes.
            jax.config.update("jax_enable_compilation_cache", False)
            compilation_cache.reset_cache()
        return cls(Mesh(np.array(jax.devices()), ("rows",)), [])

    @property
    def shards(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def networked(self) -> bool:
        return self.mesh is not None and jax.process_count() > 1

    @property
    def writes(self) -> bool:
        return not self.networked or jax.process_index() == 0

    def padded(self, length: int) -> int:
        return -(-length // self.shards) * self.shards

    def by_rows(self, shape: tuple[int, ...], rows: Callable[[int, int], np.ndarray]) -> Any:
        """An array of which this process builds only its own `rows(start, stop)`, with padding."""
        length = self.padded(shape[0])
        if self.mesh is None:
            return jax.device_put(rows(0, length))
        return jax.make_array_from_callback(
            (length, *shape[1:]),
            NamedSharding(self.mesh, PartitionSpec("rows")),
            lambda index: rows(*index[0].indices(length)[:2]),  # type: ignore[index]
        )

    def split(self, array: np.ndarray, filler: int = 0) -> Any:
        widths = [(0, self.padded(len(array)) - len(array))] + [(0, 0)] * (array.ndim - 1)
        whole = np.pad(array, widths, constant_values=filler)
        return self.by_rows(array.shape, lambda start, stop: whole[start:stop])

    def fetch(self, tree: Any) -> Any:
        """NumPy copies of whole arrays, on every process."""
        if self.networked:
            tree = _replicator(self.mesh)(tree)
        return jax.tree.map(np.asarray, tree)

    def everyone(self, content: bytes) -> list[bytes]:
        """What each process passed."""
        if not self.networked:
            return [content]
        sizes = multihost_utils.process_allgather(np.int32(len(content)))
        buffer = np.frombuffer(content.ljust(max(sizes.max(), 1)), np.uint8)
        parts = multihost_utils.process_allgather(buffer)
        return [part[:size].tobytes() for part, size in zip(parts, sizes, strict=True)]

    def first(self, value: Any) -> Any:
        """Process 0's JSON value, where rounding could lead the processes to differ."""
        return json.loads(self.everyone(json.dumps(value).encode())[0])

    def factors(self, x: Any) -> Any:
        """U padded and split by rows, and V."""
        return x if self.mesh is None else (self.split(x[0]), x[1])

    def agree(self, facts: dict[str, Any]) -> None:
        first, *others = map(json.loads, self.everyone(json.dumps(facts).encode()))
        for rank, theirs in enumerate(others, 1):
            for name in first:
                if theirs.get(name) != first[name]:
                    raise ValueError(
                        f"the processes disagree on {name}: process 0 has {first[name]}, and "
                        f"process {rank} has {theirs.get(name)}"
                    )


@functools.cache
def _replicator(mesh: Mesh) -> Any:
    return jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh, PartitionSpec()))
