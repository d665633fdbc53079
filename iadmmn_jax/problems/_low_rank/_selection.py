"""Choose the rank and the ridge of `low_rank` by cross-validation over its entries."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from iadmmn_jax._engine._solution import Solution
from iadmmn_jax._engine._solve import init, solve
from iadmmn_jax._engine._status import Status
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._model.low_rank._tiles import Tiles, tiled_loss
from iadmmn_jax._util import _checks
from iadmmn_jax._util._trees import Blocks

from ._families import LossFunction
from ._model import Table, problem_of, ridge_of, table_of, total_loss
from ._observations import Observations
from ._sparse import as_tiles, by_rows
from ._starts import start_for

_TOL = 1e-2  # of a fold's fit; a lower one moves its held-out loss far less than another fold does
_REVIVAL = 0.1  # of a fresh start, added to a neighbour's fit, whose ridge may have killed a column


class Choice(NamedTuple):
    """The result of `choose_low_rank`.

    Attributes:
        rank: The best rank.
        reg: The best ridge.
        losses: The mean held-out loss of an entry, for each of the ranks and each of the regs.
        problem: `low_rank` of all the data, with that ridge.
        solution: Its solution at that rank.
    """

    rank: int
    reg: float
    losses: np.ndarray
    problem: Problem
    solution: Solution


class _Fold(NamedTuple):
    training: Table
    start: Blocks
    held: Any  # `Observations`; or None in tiles, where it is all but the training entries


def choose_low_rank(
    key: Array,
    data: Any,
    loss: str | LossFunction = "squared",
    *,
    ranks: Sequence[int],
    regs: Sequence[float],
    folds: int = 3,
    progress: bool = False,
    **options: Any,
) -> Choice:
    """Find the rank and the ridge with which `low_rank` best predicts held-out entries.

    One compiled program serves all the fits. It warns if the best pair lies on the grid's edge.

    Args:
        key: Draws the folds and the starts.
        data: As for `low_rank`, and so are `loss` and the further `options`.
        ranks: To try.
        regs: To try.
        folds: The observed entries are dealt into so many parts, and each is held out once.
        progress: Whether to show a bar.
    """
    if "reg" in options:
        raise TypeError("reg is what choose_low_rank chooses; give the values to try as regs")
    ranks, regs = _grid("ranks", ranks), [ridge_of("regs", reg) for reg in _grid("regs", regs)]
    for rank in ranks:
        _checks.count("each of ranks", rank)
    _checks.count("folds", folds, least=2)
    whole = table_of(data, loss, **options)
    if _checks.is_traced((key, whole)):
        raise TypeError("choose_low_rank compiles its own program; call it outside jit and vmap")

    losses, weight, unfinished = np.zeros((len(ranks), len(regs))), 0.0, 0
    deal = _tiled_folds if isinstance(whole.entries, Tiles) else _dense_folds
    with tqdm(total=folds * losses.size + 1, unit="fit", disable=not progress) as bar:
        for fold in deal(key, data, whole, max(ranks), folds):
            weight, fits = _weight(fold, data), {}
            for place, solution in _fits(fold, ranks, regs):
                losses[place] += (
                    _held_out_loss(fold, whole, solution, ranks[place[0]]) / weight / folds
                )
                unfinished += int(solution.status) not in (Status.CONVERGED, Status.STALLED)
                fits[place] = solution.x
                bar.update()
        if not np.isfinite(losses).any():
            raise ValueError(f"no fit has a finite held-out loss. {solution.message}")
        i, j = map(int, np.unravel_index(np.nanargmin(losses), losses.shape))
        problem, solution = _on_all(whole, fold, fits[i, j], ranks[i], regs[j])
        bar.update()
    if unfinished:
        warnings.warn(f"{unfinished} of the folds' fits did not converge", stacklevel=2)
    for name, grid, best, least in ("rank", ranks, ranks[i], 1), ("reg", regs, regs[j], 0):
        if len(set(grid)) > 1 and (best == max(grid) or least < best == min(grid)):
            side = "larger" if best == max(grid) else "smaller"
            message = (
                f"the best {name}, {best:g}, lies on the edge of the grid; try a {side} one too"
            )
            warnings.warn(message, stacklevel=2)
    return Choice(int(ranks[i]), regs[j], losses, problem, solution)


def _grid(name: str, values: Any) -> list[Any]:
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"{name} must be a list of one or more values, got {values!r}")
    return np.asarray(values).tolist()


def _generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _dense_folds(key: Array, _: Any, whole: Table, rank: int, folds: int) -> Iterator[_Fold]:
    values, weights = np.asarray(whole.entries.values), _weights_of(whole)
    if (count := np.count_nonzero(weights)) < folds:
        raise ValueError(
            f"folds is {folds}, but data has {count} observed entries: a fold is empty"
        )
    dealt = np.full(values.shape, -1, np.int32)
    dealt[weights > 0] = _generator(key).permutation(count) % folds
    for fold in range(folds):
        held, kept = dealt == fold, (dealt != fold) & (dealt >= 0)
        filled = np.where(kept, values, values.ravel()[np.argmax(kept)])
        entries = Observations(*jax.device_put((filled, weights * kept)))
        training = dataclasses.replace(whole, entries=entries)
        held_out = Observations(whole.entries.values, jnp.asarray(weights * held))
        yield _Fold(training, start_for(key, training, rank), held_out)


def _weights_of(whole: Table) -> np.ndarray:
    weights = whole.entries.weights
    return np.ones(whole.shape, bool) if weights is None else np.asarray(weights)


def _tiled_folds(key: Array, data: Any, whole: Table, rank: int, folds: int) -> Iterator[_Fold]:
    """Rows and columns are dealt into classes. A fold pairs the two kinds off."""
    _checks.count("folds, for a table that stays sparse,", folds, least=3)
    if min(whole.shape) < folds:
        raise ValueError(f"folds is {folds}, but data has shape {whole.shape}")
    generator, matrix = _generator(key), by_rows(data, whole.family)
    rows, columns = (generator.permutation(length) % folds for length in whole.shape)
    for fold in range(folds):
        keys = rows.astype(np.int16), (columns.astype(np.int16) + fold) % folds
        kept = matrix.copy()
        kept.data[np.repeat(keys[0], np.diff(kept.indptr)) == keys[1][kept.indices]] = 0
        start = start_for(key, dataclasses.replace(whole, entries=kept), rank)
        tiles = jax.device_put(as_tiles(matrix, whole.family, keys))
        yield _Fold(dataclasses.replace(whole, entries=tiles), start, None)


def _weight(fold: _Fold, data: Any) -> float:
    """Of the held-out entries."""
    if fold.held is not None:
        return float(np.sum(np.asarray(fold.held.weights), dtype=float))
    tiles, listed = fold.training.entries, data.tocoo(copy=False)
    rows, columns = (np.asarray(keys).ravel() for keys in (tiles.row_keys, tiles.column_keys))
    counts = (np.bincount(keys[keys >= 0]) for keys in (rows, columns))
    return float(np.dot(*counts)) * (
        1 - np.isnan(listed.data).sum() / np.prod(data.shape, dtype=float)
    )


def _used(x: Blocks, rank: int) -> np.ndarray:
    return (np.arange(len(x[1])) < rank).astype(x[1].dtype)


def _fits(fold: _Fold, ranks: list[int], regs: list[float]) -> Iterator[tuple[Any, Solution]]:
    """By rising rank and falling ridge. Each starts from its neighbour in that order."""
    fresh = first = last = jax.device_get(fold.start)
    before = 0
    for i, j in itertools.product(np.argsort(ranks), order := np.argsort(regs)[::-1]):
        (U, V, *rest), used = first if j == order[0] else last, _used(fresh, ranks[i])
        old = _used(fresh, before if j == order[0] else ranks[i])
        added = used - old + _REVIVAL * old
        x0 = old * U + added * fresh[0], old[:, None] * V + added[:, None] * fresh[1], *rest
        table = dataclasses.replace(fold.training, reg=regs[j], used=used)
        solution = solve(problem_of(table), x0, tol=_TOL)
        last = jax.device_get(solution.x)
        first, before = (last, ranks[i]) if j == order[0] else (first, before)
        yield (int(i), int(j)), solution


def _held_out_loss(fold: _Fold, whole: Table, solution: Solution, rank: int) -> float:
    if fold.held is not None:
        return float(_dense_loss(solution.y, dataclasses.replace(whole, entries=fold.held)))
    used = _used(solution.x, rank)
    sides = problem_of(whole).h(solution.x, dataclasses.replace(whole, used=used))  # type: ignore[misc]
    return float(_tiled_loss(sides, whole)) - float(_tiled_loss(sides, fold.training))


_dense_loss, _tiled_loss = jax.jit(total_loss), jax.jit(tiled_loss)


def _on_all(
    whole: Table, fold: _Fold, x: Blocks, rank: int, reg: float
) -> tuple[Problem, Solution]:
    """By the folds' program. The idle columns are then cut off."""
    table = dataclasses.replace(whole, reg=reg)
    wide = dataclasses.replace(table, used=_used(x, rank))
    if fold.held is not None:
        wide = dataclasses.replace(
            wide, entries=table.entries._replace(weights=jnp.asarray(_weights_of(whole)))
        )
    solution, problem = solve(problem_of(wide), x), problem_of(table)
    U, V, *rest = solution.x
    x = U[:, :rank], V[:rank], *rest
    return problem, dataclasses.replace(solution, x=x, state=init(problem, x))
