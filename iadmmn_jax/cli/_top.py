"""The command `top`, which needs no JAX."""

from argparse import Namespace

from iadmmn_jax.lmf._estimator import LogisticMF
from iadmmn_jax.lmf.storage import _archive

from . import _output


def top(options: Namespace) -> None:
    _output.check_outputs([options.out], [options.model])
    model = LogisticMF.load(options.model)
    try:
        lists = model.top_k(options.k, options.row)
    except ValueError as error:
        raise ValueError(f"{options.model}: {error}") from None
    header = ("row", "rank", "column", "probability")
    rows = [
        (row, rank, column, probability)
        for row, best in zip(options.row or model.row_labels_, lists, strict=True)
        for rank, (column, probability) in enumerate(best, 1)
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
