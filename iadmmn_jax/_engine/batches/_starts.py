"""Run many starts through a fixed number of lanes, on one device."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._engine import _progress
from iadmmn_jax._engine._loop import Limits, Loop, Run, Start
from iadmmn_jax._engine._solution import Solution
from iadmmn_jax._engine._status import Status
from iadmmn_jax._engine.derivatives._implicit import differentiable_solve
from iadmmn_jax._model._model import Bound
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Blocks, flatten, leaves, member, select, tmap

_NEARLY_FEASIBLE = 1e-3  # the scaled violation up to which a start competes by its objective


class Plan(NamedTuple):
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


class _Lanes(NamedTuple):
    runs: Run
    holding: Array  # the number of the start in each lane; past the last one, the lane is idle
    waiting: Array  # the number of the next start
    best: Solution
    best_number: Array
    results: Solution


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_batch(plan: Plan, bound: Bound, method: Any, xs: Blocks, limits: Limits) -> Any:
    """The best solution as a batch of one, and all the solutions."""
    with full_precision():
        return _solve_batch(plan, bound, method, xs, limits)


def _solve_batch(plan: Plan, bound: Bound, method: Any, xs: Blocks, limits: Limits) -> Any:
    count, token, limits = len(leaves(xs)[0]), limits.progress, limits._replace(progress=None)
    loop = Loop(bound, Start(method, member(xs, 0)))

    def begin(x: Blocks) -> Run:
        return loop.begin(loop.init(Start(method, x)))

    def finished(s: _Lanes) -> Array:
        return s.runs.done & (s.holding < count)

    def hand_over(s: _Lanes) -> _Lanes:
        lane = jnp.argmax(finished(s))
        number, solution = s.holding[lane], loop.finish(member(s.runs, lane), limits.tol)
        if token is not None:
            _progress.report(token, number, solution.objective, solution.residuals.worst, False)
        ours, theirs = plan.rank(solution), plan.rank(s.best)
        better = (s.best_number == count) | (ours < theirs)
        better |= (ours == theirs) & (number < s.best_number)
        fresh = begin(member(xs, jnp.minimum(s.waiting, count - 1)))
        fresh = fresh._replace(done=s.waiting >= count)
        return _Lanes(
            runs=tmap(lambda lanes, new: lanes.at[lane].set(new), s.runs, fresh),
            holding=s.holding.at[lane].set(s.waiting),
            waiting=s.waiting + 1,
            best=select(better, solution, s.best),
            best_number=jnp.where(better, number, s.best_number),
            results=tmap(lambda all, new: all.at[number].set(new), s.results, plan.kept(solution)),
        )

    def advance(s: _Lanes) -> _Lanes:
        if plan.lanes == 1:  # without `vmap`, which would slow the matrix products
            run = loop.complete(member(s.runs, 0), limits)
            return hand_over(s._replace(runs=tmap(lambda leaf: leaf[None], run)))
        with jax.named_scope("rounds"):
            runs = lax.while_loop(
                lambda runs: ~jnp.any(finished(s._replace(runs=runs))),
                jax.vmap(lambda run: loop.round(run, limits)),
                s.runs,
            )
        runs = jax.vmap(lambda run, busy: loop.off_saddle(run, limits, busy))(runs, ~s.runs.done)
        return lax.while_loop(lambda s: jnp.any(finished(s)), hand_over, s._replace(runs=runs))

    runs = jax.vmap(begin)(tmap(lambda leaf: leaf[: plan.lanes], xs))
    shapes = jax.eval_shape(lambda: loop.finish(member(runs, 0), limits.tol))
    lanes = _Lanes(
        runs=runs,
        holding=jnp.arange(plan.lanes, dtype=jnp.int32),
        waiting=jnp.int32(plan.lanes),
        best=tmap(lambda s: jnp.zeros(s.shape, s.dtype), shapes),
        best_number=jnp.int32(count),
        results=tmap(lambda s: jnp.zeros((count, *s.shape), s.dtype), plan.kept(shapes)),
    )
    lanes = lax.while_loop(lambda s: jnp.any(s.holding < count), advance, lanes)
    return tmap(lambda leaf: leaf[None], lanes.best), lanes.results


def _solve_batch_jvp(plan: Plan, primals: Any, tangents: Any) -> Any:
    """Derivatives come from the plain `vmap` of the solve, which has a rule for them."""
    bound, method, xs, limits = primals
    values, structure = flatten(bound)
    zero = jax.custom_derivatives.SymbolicZero
    given = jax.tree.leaves(tangents[0], is_leaf=lambda t: isinstance(t, zero))
    moving = {k: t for k, t in enumerate(given) if not isinstance(t, zero)}

    def solve_all(changed: dict[int, Array]) -> Any:
        problem = structure.unflatten(changed.get(k, v) for k, v in enumerate(values))
        quiet = limits._replace(progress=None)

        def solve(x: Blocks) -> Solution:
            return differentiable_solve(0, problem, Start(method, x), quiet)[0]

        best = jnp.argmin(plan.rank(solutions := lax.map(solve, xs, batch_size=plan.lanes)))
        # Solving the best again keeps a failed start's NaN out of the best one's derivative.
        return tmap(lambda leaf: leaf[None], solve(member(xs, best))), plan.kept(solutions)

    return jax.jvp(solve_all, ({k: values[k] for k in moving},), (moving,))


solve_batch.defjvp(_solve_batch_jvp, symbolic_zeros=True)
