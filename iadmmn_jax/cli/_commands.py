"""The commands that compute: `demo`, `fit` and `evaluate`."""

import dataclasses
import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from iadmmn_jax import LogisticMF, Status, multistart, problems
from iadmmn_jax._util import _checks
from iadmmn_jax.lmf._graph import as_similarity
from iadmmn_jax.lmf._settings import CHOOSABLE
from iadmmn_jax.lmf.fitting._placement import Placement
from iadmmn_jax.tables._read import read_file, read_similarity
from iadmmn_jax.tables._table import Interactions, Options

from . import _output
from ._output import tell


def _report(options: Namespace, facts: dict[str, Any], status: Status, began: float) -> None:
    facts |= {
        "converged": status == Status.CONVERGED,
        "status": status.name.lower(),
        "seconds": round(time.monotonic() - began, 2),
    }
    if options.json:
        print(_output.as_json(facts))
        return
    (m, n), objectives = facts["shape"], facts["objectives"]
    print(f"{m} by {n}, {facts['positives']} ones, rank {facts['rank']}")
    print(f"best objective of {len(objectives)} start(s): {facts['objective']:.7g}")
    if len(objectives) > 1:
        print(f"median {np.median(objectives):.7g}, worst {max(objectives):.7g}")
    outcome = _output.with_flags(status.message)
    print(f"{facts['steps']} steps for the best, {facts['seconds']} s in all. {outcome}")


def demo(options: Namespace) -> None:
    _checks.count("--starts", options.starts)
    _checks.count("--seed", options.seed, least=0)
    began, rank = time.monotonic(), 100
    Y = np.random.default_rng(options.seed).random((200, 200)) < 0.1
    runs = multistart(
        problems.logistic_mf(Y, c=1.0, reg=0.25),
        lambda key: problems.logistic_mf_start(key, (200, 200), rank),
        jax.random.key(options.seed),
        options.starts,
        progress=sys.stderr.isatty(),
    )
    facts = {
        "objective": float(runs.best.objective),
        "objectives": runs.all.objective.tolist(),
        "steps": int(runs.best.steps),
        "shape": Y.shape,
        "positives": int(Y.sum()),
        "rank": rank,
    }
    _report(options, facts, Status(int(runs.best.status)), began)


def _reading(options: Namespace) -> Options:
    names = [field.name for field in dataclasses.fields(Options) if field.name != "note"]
    return Options(**{name: getattr(options, name) for name in names}, note=tell)


def _read(options: Namespace) -> tuple[Interactions, Any, Any]:
    reading = _reading(options)
    table = read_file(options.file, reading)
    if not np.any(table.values == 1):
        tell(f"warning: {options.file} holds no 1, so there is nothing to learn")

    def similarity(path: str | None, labels: Any, count: int) -> Any:
        if path is None:
            return None
        matrix = read_similarity(path, reading)
        if labels is None or isinstance(matrix, np.ndarray):
            tell(f"{path}: matched by position, as it or the data has no labels")
        return as_similarity(path, matrix, labels, labels, (count, count))

    return (
        table,
        similarity(options.row_similarity, table.row_labels, table.shape[0]),
        similarity(options.col_similarity, table.column_labels, table.shape[1]),
    )


def _estimator(options: Namespace, *searched: str) -> LogisticMF:
    _checks.count("--starts", options.starts)
    names = set(LogisticMF().get_params()) & set(vars(options)) - set(searched)
    if options.auto:
        names -= set(CHOOSABLE) - options.given - ({"biases"} if options.biases else set())
    build = LogisticMF.auto if options.auto else LogisticMF
    return build(n_starts=options.starts, **{name: getattr(options, name) for name in names})


def fit(options: Namespace) -> None:
    began, model = time.monotonic(), _estimator(options)
    writes = Placement.of(options.distribute).writes
    checkpoint = options.out and f"{options.out}.checkpoint"
    if options.resume and not options.out:
        raise ValueError("--resume needs the --out of the fit that was interrupted")
    if writes:
        inputs = [options.file, options.row_similarity, options.col_similarity]
        _output.check_outputs([options.out, options.plot], inputs)
        if options.plot:
            _output.check_plot(options.plot)
        if checkpoint and options.resume != Path(checkpoint).exists():
            reason = "there is none yet" if options.resume else "--resume was not given"
            tell(f"{checkpoint}: starting from the beginning, as {reason}")
    table, *similarities = _read(options)
    if writes and not (options.auto or options.biases or options.given):
        tell("fitting with the default settings; --auto chooses them, and usually ranks far better")
    going_on = {"checkpoint": checkpoint, "resume": options.resume, "max_time": options.max_time}
    partial = Path(f"{options.out}.partial")
    try:
        model.fit(table, None, *similarities, progress=sys.stderr.isatty(), **going_on)
    except KeyboardInterrupt:
        if writes and options.out and hasattr(model, "U_"):
            model.save(partial)
            tell(f"the best model so far is in {partial}")
        raise
    if not writes:
        return
    if options.out:
        model.save(options.out)
        partial.unlink(missing_ok=True)
        if options.max_time is None or model.status_ != Status.MAX_STEPS:
            Path(checkpoint).unlink(missing_ok=True)
    if options.plot:
        _output.plot_convergence(options.plot, model.curves_, model.objective_)
    facts = {
        "objective": model.objective_,
        "objectives": [float(curve[-1, 1]) for curve in model.curves_],
        "steps": model.n_iter_,
        "shape": table.shape,
        "positives": len(table.positives[0]),
        "rank": model.settings_["rank"],
        "settings": {name: model.settings_[name] for name in CHOOSABLE},
        "columns": table.taken,
    }
    _report(options, facts, model.status_, began)


def _test(options: Namespace) -> None:
    _checks.count("k", options.k)
    for name in {"c", "reg"} & options.given:
        value, *others = getattr(options, name)
        if others:
            raise ValueError(f"--test fits one model, so --{name} takes one value")
        setattr(options, name, value)
    model, (table, *similarities) = _estimator(options), _read(options)
    held_out = read_file(options.test, _reading(options))
    model.fit(table, None, *similarities, progress=sys.stderr.isatty())
    measures = [options.measure] if options.measure else ["ndcg", "recall", "precision"]
    scores = {name: model.score(held_out, k=options.k, measure=name) for name in measures}
    if options.json:
        print(_output.as_json({"k": options.k, **scores, "columns": table.taken}))
    else:
        print(_output.as_table([f"{name}@{options.k}" for name in scores], [list(scores.values())]))


def evaluate(options: Namespace) -> None:
    if options.test is not None:
        return _test(options)
    if options.measure is not None:
        raise ValueError("--measure goes with --test")
    model = _estimator(options, "c", "reg")
    table, *similarities = _read(options)
    plan = {name: getattr(options, name) for name in ("over", "folds", "repeats", "k")}
    c, reg = (
        getattr(options, name) if name in options.given or not options.auto else None
        for name in ("c", "reg")
    )
    progress = sys.stderr.isatty()
    scores = model.evaluate(table, None, *similarities, c=c, reg=reg, progress=progress, **plan)
    records = scores.to_dict("records")
    if options.json:
        print(_output.as_json({**plan, **records[0], "settings": records, "columns": table.taken}))
    else:
        print(f"{options.folds} folds over {options.over}; NDCG at {options.k}; the best first")
        print(_output.as_table(list(scores.columns), [list(r.values()) for r in records]))
