"""The time and memory of reading each form of file, at two sizes."""

import gzip
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tools.timing import in_turns, report
from iadmmn_jax.tables._read import read_file
from iadmmn_jax.tables._table import Options


def _lists(table, counted):
    lists = table.astype(str).groupby("user").item.agg(list)
    lines = (" ".join([str(len(v)) if counted else user, *v]) for user, v in lists.items())
    return "\n".join(lines).encode()


def _csv(table):
    return table.to_csv(index=False).encode()


WRITERS = {
    "CSV, numbers": _csv,
    "CSV, text": lambda t: _csv(
        t.assign(user="u" + t.user.astype(str), item="i" + t.item.astype(str))
    ),
    "gzip": lambda t: gzip.compress(_csv(t), 1),
    "::": lambda t: _csv(t).replace(b",", b"::"),
    "JSON Lines": lambda t: t.to_json(orient="records", lines=True).encode(),
    "Parquet": lambda t: t.to_parquet(),
    "lists": lambda t: _lists(t.assign(user=t.user + 10**6), counted=False),
    "counted lists": lambda t: _lists(t, counted=True),
}


def _table(count):
    rng = np.random.default_rng(0)
    users, items = np.divmod(rng.choice(count * 500, count, replace=False), 10_000)
    return pd.DataFrame({"user": users, "item": items, "value": rng.integers(2, size=count)})


def _peak_bytes(read):
    """Of Python and NumPy; the parsers' own buffers are not traced."""
    tracemalloc.start()
    try:
        read()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run(out, quick):
    tables, rows = [_table(k) for k in ((1000, 10_000) if quick else (100_000, 1_000_000))], []
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / name for name in ("small", "large")]
        runs = [lambda p=path: read_file(p, Options()) and None for path in paths]
        for form, write in WRITERS.items():
            for path, table in zip(paths, tables, strict=True):
                path.write_bytes(write(table))
            peer = [lambda: pd.read_csv(paths[1]) is None] if form.startswith("CSV") else []
            small, large, *theirs = in_turns(*runs, *peer, rounds=3)
            memory = _peak_bytes(runs[1]) / _peak_bytes(runs[0])
            row = {"form": form, "seconds": large, "time": large / small, "memory": memory}
            rows.append(row | {"over read_csv": large / theirs[0] if theirs else None})
    report(out, "reading", rows)
