"""What the commands print and draw."""

import csv
import io
import json
import math
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from iadmmn_jax._engine._status import Status
from iadmmn_jax.lmf.storage import _archive

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_MONTH = (
    "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    "(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
)
_NOT_TEXT = re.compile(
    rf"[=+\-@'\t\r#].*|true|false|[\s($€£]*[.,]?\d[\d\s.,:/%$€£)+-]*(e[+-]?\d+|[ap]m)?"
    rf"|(\d+[ /-]?)?{_MONTH}[ /-]?\d[\d ,/-]*|\d+[ /-]?{_MONTH}|\d+-\d+-\d+t[\d:.z+-]+",
    re.IGNORECASE | re.DOTALL,
)


_SETTINGS = (
    "rank|c|reg|seed|neighbors|negatives|tol|distribute|folds|repeats|k|max_steps|row_smoothing"
    "|col_smoothing|bias_reg|count_power|n_starts|max_time"
)
# The library's advice, and the same for someone at the command line.
_ADVICE = {
    Status.CONVERGED.message: "Converged: the fit passes the stopping test at --tol.",
    Status.MAX_STEPS.message: "Out of steps: raise --max-steps or --tol.",
    Status.NOT_FINITE_START.message: "The objective overflows at the start: lower --c.",
    Status.DIVERGED.message: "The factors stopped being finite: raise --reg, or lower --c.",
    Status.LINE_SEARCH_FAILED.message: "No step lowered the objective: raise --reg or --tol.",
    Status.STALLED.message: "There is no more progress, most likely from rounding: raise --tol.",
    "leave out negatives": "leave out --negatives",
    "combined with negatives": "combined with --negatives",
    "sample fewer negatives": "lower --negatives",
    "lower the rank, or distribute it": "lower --rank, or --distribute it",
    "fit without resuming": "leave out --resume",
}


def with_flags(message: str) -> str:
    """The message with flags where it names arguments in Python."""
    for library, command in _ADVICE.items():
        message = message.replace(library, command)
    named = rf"(?:^|(?<=: )|(?<=: its )|(?<=disagree on ))({_SETTINGS})(?= must| is |: )"
    return re.sub(named, lambda m: "--" + m[1].removeprefix("n_").replace("_", "-"), message)


def tell(message: str) -> None:
    print(f"iadmmn: {with_flags(message)}", file=sys.stderr)


def as_json(value: Any) -> str:
    def strict(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: strict(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return list(map(strict, item))
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(strict(value))


def as_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, *([f"{v:.4g}" if isinstance(v, float) else str(v) for v in r] for r in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _as_text(label: Any) -> Any:
    """An apostrophe keeps a label as text. A plain whole number reads back as typed without one."""
    if not isinstance(label, str) or re.fullmatch(r"0|[1-9]\d{0,10}", label):
        return label
    return f"'{label}" if _NOT_TEXT.fullmatch(label) else label


def as_csv(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(_as_text, r) for r in rows)])
    return text.getvalue().removesuffix("\n")


def check_outputs(outputs: list[str | None], inputs: list[str | None]) -> None:
    taken = [Path(name).resolve() for name in inputs if name]
    for name in filter(None, outputs):
        if Path(name).resolve() in taken:
            raise ValueError(f"{name}: this command also reads or writes that file; choose another")
        taken.append(Path(name).resolve())
        _archive.check_writable(name)


def check_plot(path: str) -> None:
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot {path}: the name must end in .png, .svg or .pdf")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ValueError("--plot needs matplotlib: pip install '.[plot]'") from None
    _archive.check_writable(path)


def plot_convergence(path: str, curves: Sequence[np.ndarray], best: float) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for start, curve in enumerate(curves):
        gap = np.maximum((curve[:, 1] - best) / abs(best), 1e-7)
        axes.semilogy(curve[:, 0], gap, ".-", linewidth=1, label=f"start {start}")
    axes.set(xlabel="steps", ylabel="objective above the best (relative)", title="Convergence")
    if len(curves) <= 10:
        axes.legend()
    with _archive.replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)
