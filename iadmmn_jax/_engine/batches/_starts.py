"""Run many starts through a fixed number of lanes, on one device."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._engine import _progress
from iadmmn_jax._engine._loop import Limits, Run, Start
from iadmmn_jax._engine._solution import Solution
from iadmmn_jax._engine._status import Status
from iadmmn_jax._engine.derivatives._implicit import differentiable_solve
from iadmmn_jax._model._model import TracedProblem
from iadmmn_jax._util._trees import Blocks, fill, flatten, leaves, member, select, tmap

from ._lanes import Members, through_lanes

_NEARLY_FEASIBLE = 1e-3  # the scaled violation up to which a start competes by its objective


class Batching(NamedTuple):
    lanes: int
    compact: bool
    constrained: bool

    def kept(self, solution: Solution) -> Solution:
        if not self.compact:
            return solution
        return dataclasses.replace(solution, y=None, multiplier=None, state=None)

    def rank(self, solution: Solution) -> Array:
        """The objective. Points that violate g come after all others, the least violation first."""
        rank, violation = solution.objective, solution.residuals.feasibility
        if self.constrained:
            huge = float(jnp.finfo(rank.dtype).max) / 4
            last = huge * (2 + jnp.tanh(jnp.log(violation) / 50))
            met = (violation < _NEARLY_FEASIBLE) | solution.converged
            rank = jnp.where(met, rank, jnp.nan_to_num(last, nan=jnp.inf))
        usable = jnp.isfinite(solution.objective) & (solution.status != Status.NOT_FINITE_START)
        return jnp.where(usable, rank, jnp.inf)

    def best_of(self, solutions: Solution) -> Solution:
        return member(solutions, jnp.argmin(self.rank(solutions)))


class _Results(NamedTuple):
    all: Solution
    best: Solution  # a batch of one
    best_number: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_batch(
    batching: Batching, traced: TracedProblem, method: Any, xs: Blocks, limits: Limits
) -> Any:
    """The best solution as a batch of one, and all the solutions."""
    count, token, limits = len(leaves(xs)[0]), limits.progress, limits._replace(progress=None)
    batched = tmap(lambda _: False, (traced, method)), tmap(lambda _: True, xs), [False, False]
    members = Members((traced, Start(method, xs), limits), leaves(batched), 0, count)

    def enter(numbers: Array) -> Run:
        return members.only(numbers).first_runs()

    def finish(numbers: Array, runs: Run) -> Solution:
        return members.only(numbers).each(lambda _, loop, run: loop.result(run, limits.tol), runs)

    def leave(results: _Results, numbers: Array, runs: Run) -> _Results:
        ended = finish(numbers, runs)
        if token is not None:
            _report(token, ended, numbers < count)
        filed = tmap(
            lambda all, new: all.at[numbers].set(new, mode="drop"),
            results.all,
            batching.kept(ended),
        )
        # The first of equal ranks wins, so the lanes do not change the answer.
        numbers = jnp.append(numbers, results.best_number)
        ranks = jnp.append(batching.rank(ended), batching.rank(results.best))
        lane = jnp.lexsort((numbers, ranks, numbers >= count))[:1]
        best = select(lane[0] == batching.lanes, results.best, member(ended, lane))
        return _Results(filed, best, numbers[lane])

    shapes = jax.eval_shape(lambda first: finish(first, enter(first)), jnp.zeros(1, jnp.int32))
    blank = tmap(lambda s: jnp.zeros((count, *s.shape[1:]), s.dtype), batching.kept(shapes))
    results = _Results(blank, fill(shapes, 0), jnp.full(1, count, jnp.int32))
    results = through_lanes(members, batching.lanes, enter, leave, results)
    return results.best, results.all


def _report(token: Array, solutions: Solution, ended: Array) -> None:
    lanes = jnp.argsort(~ended)

    def one(k: Array, _: None) -> None:
        objective, residuals = member((solutions.objective, solutions.residuals), lanes[k])
        _progress.report(token, k, objective, residuals.worst, False)

    lax.fori_loop(0, jnp.sum(ended), one, None)


def _solve_batch_jvp(batching: Batching, primals: Any, tangents: Any) -> Any:
    """Derivatives come from the plain `vmap` of the solve, which has a rule for them."""
    traced, method, xs, limits = primals
    values, structure = flatten(traced)
    zero = jax.custom_derivatives.SymbolicZero
    given = jax.tree.leaves(tangents[0], is_leaf=lambda t: isinstance(t, zero))
    moving = {k: t for k, t in enumerate(given) if not isinstance(t, zero)}

    def solve_all(changed: dict[int, Array]) -> Any:
        problem = structure.unflatten(changed.get(k, v) for k, v in enumerate(values))
        quiet = limits._replace(progress=None)

        def solve(x: Blocks) -> Solution:
            return differentiable_solve(0, problem, Start(method, x), quiet)[0]

        best = jnp.argmin(batching.rank(solutions := lax.map(solve, xs, batch_size=batching.lanes)))
        # Solving the best again keeps a failed start's NaN out of the best one's derivative.
        return tmap(lambda leaf: leaf[None], solve(member(xs, best))), batching.kept(solutions)

    return jax.jvp(solve_all, ({k: values[k] for k in moving},), (moving,))


solve_batch.defjvp(_solve_batch_jvp, symbolic_zeros=True)
