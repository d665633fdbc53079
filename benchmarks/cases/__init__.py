"""The inputs: real data sets, and seeded problems."""

import sys
from pathlib import Path

SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"


def can_run(cases: str) -> bool:
    """Whether the real data is there. If not, it says that those `cases` are skipped."""
    if not SHARED.exists():
        where = "docs/benchmarks.md says where to get it"
        print(f"skipped {cases}: there is no data in {SHARED}; {where}", file=sys.stderr)
    return SHARED.exists()
