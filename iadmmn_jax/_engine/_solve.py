"""`solve`, and the `init` and `step` that it loops over."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import optax

from iadmmn_jax._model._model import TracedProblem
from iadmmn_jax._model._packing import (
    Packing,
    as_blocks,
    cast,
    cast_floats,
    pack,
    take_start,
    unpack,
)
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._model.binding._bind import trace_problem
from iadmmn_jax._stopping._goal import default_tolerance
from iadmmn_jax._tracing._compile import inside_trace, tuned_jit
from iadmmn_jax._tracing._sharding import compiler_sharded, is_on_a_mesh, on_each_device
from iadmmn_jax._util import _checks
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._trees import Blocks, Tree, dtype_of, shapes_of
from iadmmn_jax.methods._method import Method
from iadmmn_jax.methods._optimiser import Optimiser, anonymous
from iadmmn_jax.methods.adaptive._adaptive import Adaptive

from . import _progress, _stops
from ._direct import Driver
from ._loop import Limits, Loop, Start, blocks_of
from ._solution import Solution, State, for_the_user, named
from ._status import MAX_STEPS
from .derivatives._implicit import differentiable_solve

LONGEST_RUN = 2**31 - 1


def method_for(x0: Any, method: Any) -> Method:
    """The one that is given; or that of a run to resume; or the default."""
    if isinstance(method, optax.MultiSteps):
        method = method.gradient_transformation()
    if isinstance(method, optax.GradientTransformation):
        method = Optimiser(method)
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            "method must be Adaptive(), IADMMn(), an optax optimiser or an instance of a Method, "
            f"got {method!r}"
        )
    if not isinstance(x0, Solution | State):
        return Adaptive() if method is None else method
    state = x0.state if isinstance(x0, Solution) else x0
    if state is None:
        raise ValueError("x0 is a compact result with no state; start from its x instead")
    if method is not None and type(method) is not type(state.method):
        raise ValueError(
            f"x0 is a run of {type(state.method).__name__}, which method cannot resume; "
            "start from its x instead"
        )
    return state.method if method is None else method


def prepare(
    problem: Problem, x0: Any, method: Any, y0: Tree = None, multiplier0: Tree = None
) -> tuple[TracedProblem, Start | State]:
    """Check the arguments of a solve, and trace the problem for its start."""
    method = method_for(x0, method)
    if isinstance(x0, Solution | State):
        if y0 is not None or multiplier0 is not None:
            raise ValueError("y0 and multiplier0 cannot be given when x0 is a result to resume")
        return _prepare_resume(problem, x0.state if isinstance(x0, Solution) else x0, method)
    return prepare_start(problem, *as_blocks(x0), method, y0, multiplier0)


def prepare_start(
    problem: Problem,
    x: Blocks,
    packing: Packing | None,
    method: Method,
    y0: Tree = None,
    multiplier0: Tree = None,
) -> tuple[TracedProblem, Start]:
    y = take_start("y0", y0, dtype_of(x))
    multiplier = take_start("multiplier0", multiplier0, dtype_of(x))
    traced = trace_problem(problem, x, y, packing)
    if multiplier is not None:
        h_like = jax.eval_shape(unpack, traced.packings.h, traced.h.output)
        _checks.same_shape("multiplier0", multiplier, h_like, "h(x)")
    y, multiplier = pack(traced.packings.y, y), pack(traced.packings.h, multiplier)
    method._check(traced, x, y)
    method = cast_floats(method, dtype_of(x))
    return method._inspect(problem, traced, x), Start(anonymous(method), x, y, multiplier)


def _prepare_resume(problem: Problem, state: Any, method: Method) -> tuple[TracedProblem, State]:
    if method is not state.method:
        method = cast_floats(method, dtype_of(state._blocks))
    traced = method._inspect(problem, trace_like(problem, state), state._blocks)
    return traced, dataclasses.replace(state, method=anonymous(method))


def trace_like(problem: Problem, state: State) -> TracedProblem:
    """Trace the problem for the shapes of a run."""
    structure, shapes = state._layout[1]
    y_like, packings = structure.unflatten(shapes), state._packings
    y_like = y_like if packings.y is None else jax.eval_shape(packings.y.unpack, y_like)
    return trace_problem(problem, shapes_of(state._blocks), y_like, packings.x)


def limits_for(dtype: Any, tol: Any, max_steps: Any) -> Limits:
    tol = default_tolerance(dtype) if tol is None else tol
    _checks.scalar("tol", tol)
    _checks.nonnegative("tol", tol)
    if isinstance(max_steps, jax.Array):
        return Limits(cast(tol, dtype), max_steps.astype(np.int32))
    _checks.count("max_steps", max_steps, least=0)
    return Limits(cast(tol, dtype), np.int32(min(max_steps, LONGEST_RUN)))


def history_length(history: bool | int, max_steps: Any) -> int:
    if history is False:
        return 0
    if history is not True:
        _checks.count("history", history)
        return history + 1
    if _checks.is_traced(max_steps):
        raise ValueError("with a traced max_steps, history must be the number of steps to record")
    return int(max_steps) + 1


@functools.partial(tuned_jit, static=1)
def compiled_solve(
    history: int, traced: TracedProblem, start: Start | State, limits: Limits
) -> Solution:
    run = compiler_sharded(lambda *inputs: differentiable_solve(history, *inputs)[0])
    return run(traced, start, limits)


def _run(history: int, *inputs: Any) -> Solution:
    """On a mesh the compiler must see the whole solve, to shard its state like its data."""
    whole = inside_trace() or _checks.is_traced(inputs) or is_on_a_mesh(inputs)
    return compiled_solve(history, *inputs) if whole else Driver(history, *inputs).solution()


def driver_for(problem: Problem, x: Blocks, tol: Any) -> Driver:
    """For a caller that acts between the calls, and needs no y and no multiplier."""
    return Driver(0, *prepare(problem, x, None), limits_for(dtype_of(x), tol, 0))


def solve(
    problem: Problem,
    x0: Any,
    *,
    method: Method | optax.GradientTransformation | None = None,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    y0: Tree = None,
    multiplier0: Tree = None,
    history: bool | int = False,
    progress: bool | _progress.Callback = False,
    stop: _stops.Rule | None = None,
    callback: _stops.Rule | None = None,
) -> Solution:
    """Find a stationary point, by a compiled loop. Works inside `jit`, `vmap` and `grad`.

    Args:
        problem: What to minimise.
        x0: A tuple of blocks, or one block, whose precision the solve keeps; or a `Solution` or
            `State` to resume.
        method: `Adaptive()`, the default; `IADMMn(...)`; an optax optimiser; or your own `Method`.
        tol: The bound on the three scaled residuals: by default 1e-4 in float32 and 1e-8 in
            float64. 0 runs exactly `max_steps` steps.
        max_steps: The most steps for this call.
        y0: The first y; by default the one of least norm that satisfies the constraint.
        multiplier0: The first omega.
        history: True records every step, and a number records that many. Recording is slower.
        progress: True shows a bar. A function gets `(steps, objective, residual)` at each check.
        stop: `(x, objective, steps) ->` whether to end the run here, with the status `STOPPED`. It
            is traced, and gets the point that the run would return, at each check.
        callback: The same, but it runs in Python, so it may log or plot. The real arrays of x
            come as NumPy's. Not under `vmap`.

    >>> import iadmmn_jax as ia, jax.numpy as jnp
    >>> circle = ia.Problem(h=lambda x, _: x @ x, G=lambda y, _: (y - 25) ** 2)
    >>> solution = ia.solve(circle, jnp.array([0.6, 0.8]))
    >>> bool(solution.converged), round(float(jnp.linalg.norm(solution.x)), 2)
    (True, 5.0)
    """
    traced, start = prepare(problem, x0, method := method_for(x0, method), y0, multiplier0)
    limits = limits_for(dtype_of(blocks_of(start)), tol, max_steps)
    run = functools.partial(_run, history_length(history, max_steps))
    total = None if _checks.is_traced(max_steps) else int(max_steps)
    limits = limits._replace(stop=_stops.traced_stop(stop, traced.packings.x, blocks_of(start)))
    with (
        _progress.listening(progress, total, "step") as token,
        _stops.calling_back(callback, traced.packings.x) as host,
    ):
        solution = on_each_device(
            run, traced, start, limits._replace(progress=token, callback=host)
        )
    return for_the_user(solution, traced.packings, method)


@jax.jit
@compiler_sharded
def _init(traced: TracedProblem, start: Start) -> State:
    with full_precision():
        return Loop(traced, start).init(start)


@jax.jit
@compiler_sharded
def _step(traced: TracedProblem, state: State) -> State:
    with full_precision():
        return Loop(traced, state).step(state)


def init(
    problem: Problem,
    x0: Any,
    method: Method | optax.GradientTransformation | None = None,
    *,
    y0: Tree = None,
    multiplier0: Tree = None,
) -> State:
    """The state before the first step, for a loop of your own. The arguments are `solve`'s."""
    traced, start = prepare(problem, x0, method := method_for(x0, method), y0, multiplier0)
    return named(
        start if isinstance(start, State) else on_each_device(_init, traced, start), method
    )


def step(
    problem: Problem, state: State, method: Method | optax.GradientTransformation | None = None
) -> State:
    """One step of the iteration that `solve` runs, by default with the method given to `init`.

    `solve(problem, state, max_steps=0)` gives the objective, residuals and status of a state.
    """
    if not isinstance(state, State):
        raise TypeError(f"state must come from init or step, got {type(state).__name__}")
    method = method_for(state, method)
    return named(on_each_device(_step, *_prepare_resume(problem, state, method)), method)
