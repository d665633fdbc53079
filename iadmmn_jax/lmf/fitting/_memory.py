"""Refuse a job that cannot fit, before anything large is allocated."""

from pathlib import Path

import jax
import psutil

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """Bytes free for one device."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits) // jax.local_device_count()


def dense_bytes(m: int, n: int, rank: int, itemsize: int) -> int:
    """A solve holds under 8 arrays of m by n, and a fit also keeps the state it resumed from."""
    return itemsize * (10 * m * n + 30 * (m + n) * rank + 12 * rank**2)


def listed_bytes(entries: int, m: int, n: int, rank: int, itemsize: int) -> int:
    return itemsize * ((6 * rank + 16) * entries + 40 * (m + n) * rank)


def require(needed: int, job: str, remedy: str) -> None:
    if needed > (free := available()):
        raise MemoryError(
            f"{job} needs about {needed / 2**30:,.1f} GiB of memory, but {free / 2**30:,.1f} GiB "
            f"are free; {remedy}"
        )
