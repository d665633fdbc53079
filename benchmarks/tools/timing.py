"""Timing, and the record of where it was taken."""

import gc
import importlib.metadata
import json
import os
import platform
import time
from pathlib import Path

import jax
import numpy as np


def once(run) -> float:
    began = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - began


def seconds(run, budget: float = 0.5) -> float:
    """The median of as many calls as fit the budget, from one to 15. Call it once beforehand."""
    times = [once(run)]
    while sum(times) < budget and len(times) < 15:
        times.append(once(run))
    return float(np.median(times))


def warm_seconds(run, budget: float = 0.5) -> float:
    once(run)
    return seconds(run, budget)


def in_turns(*runs, rounds: int = 5) -> list[float]:
    """The median seconds of each run. Taking turns spreads the machine's drift over them all."""
    times = [[once(run) for run in runs] for _ in range(rounds + 1)]
    return np.median(times[1:], axis=0).tolist()


def geometric_mean(values) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def machine() -> dict:
    info, cpu = Path("/proc/cpuinfo"), platform.processor()
    if info.exists():
        names = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        cpu = next(names, f": {cpu}").split(": ", 1)[1]
    wanted = {"jax", "jaxlib", "optax", "numpy", "scipy", "pandas", "pyproximal", "optimistix"}
    wanted |= {"casadi", "scikit-learn", "implicit"}
    versions = {d.name: d.version for d in importlib.metadata.distributions() if d.name in wanted}
    device = jax.devices()[0]
    return {
        "device": f"{device.platform}: {device.device_kind}",
        "cpu": cpu,
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "versions": versions,
    }


def cell(value) -> str:
    if isinstance(value, float):
        return "not reached" if value == np.inf else f"{value:.{3 if abs(value) < 1000 else 6}g}"
    return "" if value is None else str(value)


def report(out: Path, name: str, rows: list[dict], show: bool = True, **details) -> None:
    """Write `name`.json and `name`.md, and print the table."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    lines = [header, ["---"] * len(header), *([cell(r.get(k)) for k in header] for r in rows)]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    content = json.dumps({"machine": machine(), "rows": rows, **details}, indent=1, default=float)
    (out / f"{name}.json").write_text(content.replace("Infinity", "null").replace("NaN", "null"))
    (out / f"{name}.md").write_text(table)
    if show:
        print(f"\n{name}\n{table}", flush=True)


def release_programs():
    """Each compiled kernel takes memory mappings, and Linux allows a process only 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 20_000:
        jax.clear_caches()
        gc.collect()
