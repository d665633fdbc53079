"""The command `top`, which needs no JAX."""

from argparse import Namespace
from typing import Any

from iadmmn_jax.lmf._estimator import LogisticMF
from iadmmn_jax.lmf.storage import _archive

from . import _output


def _lists(model: LogisticMF, options: Namespace) -> tuple[tuple[str, ...], Any, Any]:
    """The header, the label that each list is for, and the lists."""
    if options.liked and (options.row or options.similar):
        raise ValueError("--liked makes a new row, so it takes no --row or --similar")
    if options.liked:
        model = model.fold_in({"new": options.liked})
    if options.similar is None:
        among = {"columns": options.column, "exclude": options.exclude}
        lists = model.top_k(options.k, options.row, **among, keep_known=options.keep_known)
        return ("row", "rank", "column", "probability"), options.row or model.row_labels_, lists
    own, other = ("row", "column") if options.similar == "rows" else ("column", "row")
    if options.exclude or getattr(options, other):
        raise ValueError(
            f"--similar {options.similar} takes --{own}, but not --{other} or --exclude"
        )
    wanted, header = getattr(options, own), (own, "rank", "similar", "cosine")
    if own == "row":
        return header, wanted or model.row_labels_, model.similar_rows(options.k, wanted)
    return header, wanted or model.col_labels_, model.similar_columns(options.k, wanted)


def top(options: Namespace) -> None:
    _output.check_outputs([options.out], [options.model])
    model = LogisticMF.load(options.model)
    try:
        header, owners, lists = _lists(model, options)
    except ValueError as error:
        raise ValueError(f"{options.model}: {error}") from None
    rows = [
        (owner, rank, label, score)
        for owner, best in zip(owners, lists, strict=True)
        for rank, (label, score) in enumerate(best, 1)
    ]
    if options.format == "json":
        predictions = [dict(zip(header, row, strict=True)) for row in rows]
        text = _output.as_json({"objective": model.objective_, "predictions": predictions})
    else:
        text = (_output.as_csv if options.format == "csv" else _output.as_table)(header, rows)
    if options.out is None:
        print(text)
        return
    # Without a byte-order mark, Excel reads a CSV file in a legacy code page.
    marked = options.format == "csv" and not text.isascii()
    with _archive.replacing(options.out) as file:
        file.write(f"{text}\n".encode("utf-8-sig" if marked else "utf-8"))
