"""Refuse a job that cannot fit, before anything large is allocated."""

from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For versions 2 and 1: the folder, the limit, the use, and the part of it that can be reclaimed.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _cgroup_room() -> Iterator[int]:
    """What is left under the limit of each cgroup that holds this process."""
    own = (Path(line.split(":", 2)[-1].lstrip("/")) for line in _text(_MEMBERSHIP).splitlines())
    for group in {Path(), *(above for path in own for above in (path, *path.parents))}:
        for controller, limit_file, use_file, reclaimable in _CGROUP_FILES:
            folder = _CGROUPS / controller / group
            if (limit := _text(folder / limit_file)).isdigit():
                counters = dict(line.split() for line in _text(folder / "memory.stat").splitlines())
                used = int(_text(folder / use_file) or 0) - int(counters.get(reclaimable, 0))
                yield max(int(limit) - used, 0)


def on_host() -> int:
    """Bytes free for NumPy."""
    return min([psutil.virtual_memory().available, *_cgroup_room()])


def available() -> int:
    """Bytes free for one device."""
    import jax  # the table reader, which needs no JAX, asks only for the host

    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return on_host() // jax.local_device_count()


def dense_bytes(m: int, n: int, rank: int, itemsize: int, even: bool = True) -> int:
    """A solve holds about 6 arrays of m by n; the rest is for the data and a margin.

    Unless the curvature is `even`, its weights and what XLA keeps of them take up to 6 more.
    """
    return itemsize * ((10 if even else 16) * m * n + 30 * (m + n) * rank + 12 * rank**2)


def listed_bytes(entries: int, shards: int, m: int, n: int, rank: int, itemsize: int) -> int:
    """A sharded list is not taken in parts, so more arrays have a row for each entry."""
    arrays = 6 if shards == 1 else 8
    return itemsize * ((arrays * rank + 16) * (entries // shards) + 40 * (m + n) * rank)


def tiled_bytes(entries: int, tile_cells: int, m: int, n: int, rank: int, itemsize: int) -> int:
    return itemsize * (10 * entries + 4 * tile_cells + 90 * (m + n) * rank + 12 * rank**2)


def require(needed: int, free: int, job: str, remedy: str) -> None:
    if needed > free:
        raise MemoryError(
            f"{job} needs about {needed / 2**30:,.1f} GiB of memory, but {free / 2**30:,.1f} GiB "
            f"are free; {remedy}"
        )
