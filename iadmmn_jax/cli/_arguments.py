"""The command line's grammar."""

import argparse
import math
from typing import Any

from iadmmn_jax import __version__
from iadmmn_jax.lmf._settings import Settings

DEVICES = ("cpu", "gpu", "cuda", "tpu")
_EXAMPLES = {
    "demo": "iadmmn demo\niadmmn demo --starts 16 --json",
    "fit": (
        "iadmmn fit interactions.csv --auto --out model.npz\n"
        "iadmmn fit plays.tsv.gz --auto --confidence log --row-column user --item-column song\n"
        "iadmmn fit pairs.tsv --threshold 4 --rank 20 --starts 8 --plot fit.png\n"
        "iadmmn fit known.txt --row-similarity targets.txt --col-similarity drugs.txt\n"
        "iadmmn fit interactions.csv --auto --out model.npz --resume"
    ),
    "top": (
        "iadmmn top model.npz -k 5\n"
        "iadmmn top model.npz --row hsa2099 --exclude D00066 --format csv\n"
        "iadmmn top model.npz --liked D00066 D00067\n"
        "iadmmn top model.npz --similar columns --column D00066"
    ),
    "evaluate": (
        "iadmmn evaluate interactions.csv\n"
        "iadmmn evaluate train.csv --auto --test test.csv -k 20\n"
        "iadmmn evaluate interactions.csv --over rows --c 2 5 10 --reg 0.125 0.5 2"
    ),
}


def _examples(*commands: str) -> dict[str, Any]:
    lines = (f"  {line}" for name in commands for line in _EXAMPLES[name].splitlines())
    text = "\n".join(["examples:", *lines])
    return {"epilog": text, "formatter_class": argparse.RawDescriptionHelpFormatter}


def number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


class _Given(argparse.Action):
    """Store a setting, and note that `--auto` must leave it alone."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: Any = None) -> None:
        setattr(options, self.dest, value)
        options.given = {*options.given, self.dest}


def _add_run(command: argparse.ArgumentParser, starts: int) -> None:
    add = command.add_argument
    add("--starts", type=int, default=starts, help="random starts (default %(default)s)")
    add("--seed", type=int, default=0, help="the random seed (default %(default)s)")
    add("--device", choices=DEVICES, help="where to compute (default: JAX's choice)")
    add("--json", action="store_true", help="print one JSON object")


def _add_reading(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file",
        help="a matrix, pairs or lists: text, JSON Lines, Parquet, xlsx, npy, npz, mat or mtx",
    )
    add = command.add_argument_group("reading the file (detected unless given)").add_argument
    add("--threshold", type=number, metavar="T", help="count values >= T as 1, the rest as 0")
    add(
        "--confidence",
        choices=("linear", "log"),
        help="values are counts: weigh each pair by its sum",
    )
    add("--layout", choices=("matrix", "pairs", "lists", "counted-lists"), help="what the table is")
    add("--delimiter", help="such as , or ::, or tab or space")
    add("--encoding", help="such as utf-8, cp1252 or cp1250")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    switch = argparse.BooleanOptionalAction
    add("--header", action=switch, help="the first row holds names")
    add("--row-labels", action=switch, help="the first column of a matrix or of lists holds labels")
    add("--row-column", metavar="COLUMN", help="in a list of pairs: a name, or a number from 1")
    add("--item-column", metavar="COLUMN", help="the same, for the items")
    add("--value-column", metavar="COLUMN", help="the same, for the values; or none")
    add(
        "--drop-column",
        action="append",
        dest="drop_columns",
        metavar="COLUMN",
        help="leave it out; may be repeated",
    )
    add("--member", metavar="NAME", help="the file to read in a zip or tar archive")
    add("--sheet", help="the sheet of a workbook, or the array of an .npz or .mat file")


def _add_model(command: argparse.ArgumentParser, several: bool) -> None:
    group, defaults = command.add_argument_group("the model"), Settings()

    def add(name: str, kind: Any, text: str, **more: Any) -> None:
        default = getattr(defaults, name.replace("-", "_"))
        suffix = "" if default is None else f" (default {default})"
        more |= {"type": kind, "default": default, "action": _Given}
        group.add_argument(f"--{name}", help=text + suffix, **more)

    command.set_defaults(given=frozenset())
    group.add_argument("--auto", action="store_true", help="choose each setting that is not given")
    search: dict[str, Any] = {"nargs": "+"} if several else {}
    add("rank", int, "the number of factors")
    add("c", number, "the weight of a 1 against a 0", **search)
    add("reg", number, "the ridge on the factors", **search)
    group.add_argument("--biases", action="store_true", help="add row and column biases")
    add("bias-reg", number, "the ridge on the biases (default: that of --reg)")
    add("count-power", number, "a row's or column's ridge grows as this power of its ones")
    group.add_argument("--row-similarity", metavar="FILE", help="a square matrix, matched by label")
    group.add_argument("--col-similarity", metavar="FILE", help="the same, for the columns")
    add("row-smoothing", number, "the weight of the rows' graph")
    add("col-smoothing", number, "the weight of the columns' graph")
    add("neighbors", int, "links from each node of a graph")
    add("tol", number, "the tolerance on the scaled residuals (default 1e-4)")
    add("max-steps", int, "the most steps for one start")
    if not several:
        add(
            "negatives",
            number,
            "fit only listed entries, and N sampled zeros for each 1",
            metavar="N",
        )
        add("distribute", str, "rows, starts, or HOST:PORT,PROCESSES,RANK", metavar="HOW")


def parser() -> argparse.ArgumentParser:
    about = "Logistic matrix factorization by inertial ADMM."
    root = argparse.ArgumentParser("iadmmn", description=about, **_examples(*_EXAMPLES))
    root.add_argument("--version", action="version", version=__version__)
    commands = root.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, **_examples(name))

    _add_run(command("demo", "solve the paper's synthetic problem from several starts"), 4)

    fit = command("fit", "fit a model to a table of interactions")
    _add_reading(fit)
    _add_model(fit, several=False)
    _add_run(fit, 1)
    fit.add_argument("--out", metavar="FILE", help="save the model; checkpoint to FILE.checkpoint")
    fit.add_argument(
        "--max-time", type=float, metavar="SECONDS", help="then end with the best model so far"
    )
    fit.add_argument("--resume", action="store_true", help="go on from the checkpoint of --out")
    fit.add_argument(
        "--plot", metavar="FILE", help="draw each start's convergence: png, svg or pdf"
    )

    top = command("top", "rank each row's best new columns")
    top.add_argument("model", help="a file from fit --out")
    top.add_argument("-k", "--k", type=int, default=10, help="how many (default %(default)s)")
    top.add_argument("--row", action="extend", nargs="+", metavar="LABEL", help="only these rows")
    labels: dict[str, Any] = {"action": "extend", "nargs": "+", "metavar": "LABEL"}
    top.add_argument("--column", **labels, help="only these columns")
    top.add_argument("--exclude", **labels, help="never these columns")
    top.add_argument("--liked", **labels, help="rank for a new row that likes these columns")
    top.add_argument("--keep-known", action="store_true", help="also rank the known columns")
    top.add_argument(
        "--similar",
        choices=("rows", "columns"),
        help="list the most similar rows or columns instead",
    )
    top.add_argument("--format", choices=("table", "csv", "json"), default="table")
    top.add_argument(
        "--json", action="store_const", const="json", dest="format", help="--format json"
    )
    top.add_argument("--out", metavar="FILE", help="write here in place of standard output")

    evaluate = command("evaluate", "cross-validate, and search over several --c and --reg")
    _add_reading(evaluate)
    _add_model(evaluate, several=True)
    _add_run(evaluate, 1)
    add = evaluate.add_argument
    add("--over", choices=("pairs", "rows", "columns"), default="pairs", help="what to hold out")
    add("--test", metavar="FILE", help="fit all the data, and rank the ones of this file")
    add("--measure", choices=("ndcg", "recall", "precision"), help="with --test (default: all)")
    add("--folds", type=int, default=10, help="the number of folds (default %(default)s)")
    add("--repeats", type=int, default=1, help="how many different splits (default %(default)s)")
    add("-k", "--k", type=int, default=10, help="the depth of the ranking (default %(default)s)")
    return root
