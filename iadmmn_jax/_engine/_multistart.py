"""Many starts at once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from iadmmn_jax._model._model import TracedProblem
from iadmmn_jax._model._packing import as_blocks
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._tracing._compile import inside_trace, tuned_jit
from iadmmn_jax._tracing._sharding import on_each_device
from iadmmn_jax._util import _checks
from iadmmn_jax._util._hardware import on_cpu
from iadmmn_jax._util._threads import cores, in_threads
from iadmmn_jax._util._trees import Blocks, dtype_of, nbytes, size, tmap
from iadmmn_jax.methods._method import Method

from . import _progress
from ._solution import Solution, for_the_user
from ._solve import limits_for, method_for, prepare_start
from ._status import MAX_STEPS
from .batches._starts import Batching, solve_batch

_MEMORY = 2**30  # bytes that the default batch may work in, and that whole results may fill
_CPU_BATCH_ENTRIES = 10_000  # past this many entries in a batch, `vmap` saves a CPU no time


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Runs:
    """The result of `multistart`.

    Attributes:
        best: The whole `Solution` with the lowest finite objective; with a g, a feasible one
            comes first.
        all: Every start's `Solution`, stacked along a leading axis.
    """

    best: Solution
    all: Solution

    def __repr__(self) -> str:
        return f"Runs(all={self.all!r}, best={self.best!r})"


_solve_share = tuned_jit(solve_batch, static=1)


@functools.partial(tuned_jit, static=2)
def _solve_on_mesh(
    mesh: Mesh, batching: Batching, traced: TracedProblem, method: Any, xs: Any, limits: Any
) -> Any:
    spread, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    return jax.shard_map(
        functools.partial(solve_batch, batching),
        mesh=mesh,
        in_specs=(whole, whole, spread, whole),
        out_specs=spread,
        check_vma=False,
    )(traced, method, xs, limits)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _deal(shares: int, together: bool, xs: Blocks) -> Any:
    """Equal shares of the starts; copies of the last one fill the gap."""
    count = len(jax.tree.leaves(xs)[0])
    each = -(-count // shares)
    padded = tmap(lambda leaf: leaf[np.minimum(np.arange(each * shares), count - 1)], xs)
    if together:
        return padded
    return [tmap(lambda leaf, k=k: leaf[k * each : (k + 1) * each], padded) for k in range(shares)]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _gather(count: int, batching: Batching, parts: list[tuple[Solution, Solution]]) -> Runs:
    bests, results = tmap(lambda *leaves: jnp.concatenate(leaves), *parts)
    return Runs(batching.best_of(bests), tmap(lambda leaf: leaf[:count], results))


def multistart(
    problem: Problem,
    init: Callable[[Array], Any],
    key: Array,
    n_starts: int = 8,
    *,
    method: Method | optax.GradientTransformation | None = None,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    compact: bool | None = None,
    progress: bool | _progress.Callback = False,
) -> Runs:
    """Solve from many starts, by `vmap`. A start that ends hands its place to the next.

    Args:
        problem: What to minimise.
        init: `(key) -> x0`. Start k gets `jax.random.split(key, n_starts)[k]`, on any mesh.
        key: A JAX random key.
        n_starts: The number of starts.
        method: As in `solve`.
        tol: As in `solve`.
        max_steps: As in `solve`.
        batch_size: How many starts run side by side on one core or device. The default suits the
            problem's size and the device.
        mesh: Deal the starts to all the devices of this mesh.
        compact: Leave `y`, `multiplier` and `state` out of `all`. By default that happens when
            they would fill more than 1 GiB.
        progress: True shows a bar. A function gets `(starts finished, objective, residual)`
            each time a start ends.

    >>> import iadmmn_jax as ia, jax, jax.numpy as jnp
    >>> wavy = ia.Problem(
    ...     h=lambda x, _: jnp.sin(3 * x[0]),
    ...     G=lambda y, _: (y - 1) ** 2,
    ...     F=lambda x, _: 0.01 * x[0] ** 2,
    ... )
    >>> init = lambda key: (2 * jax.random.normal(key),)
    >>> runs = ia.multistart(wavy, init, jax.random.key(0), n_starts=16)
    >>> round(float(runs.best.x[0]), 1), runs.all.objective.shape
    (0.5, (16,))
    """
    _checks.count("n_starts", n_starts)
    if not callable(init):
        raise TypeError("init must be a function from a random key to x0")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    method = method_for(None, method)
    draw = jax.vmap(lambda key: as_blocks(init(key)), out_axes=(0, None))
    xs, packing = draw(jax.random.split(key, n_starts))
    traced, start = prepare_start(problem, tmap(lambda leaf: leaf[0], xs), packing, method)
    limits = limits_for(dtype_of(xs), tol, max_steps)

    one = traced.y_layout[1], start.x
    if batch_size is None:
        batch_size = max(
            1, _CPU_BATCH_ENTRIES // size(one) if on_cpu() else _MEMORY // 4 // nbytes(one)
        )
    _checks.count("batch_size", batch_size)
    if compact is None:
        compact = 4 * nbytes(traced.y_layout[1]) * n_starts > _MEMORY
    # XLA keeps small operations on one core, so on a CPU each core gets a share of its own.
    threads = on_cpu() and not inside_trace() and nbytes(one) < _MEMORY // 16
    shares = min(cores(), n_starts) if threads else 1
    shares = shares if mesh is None else mesh.size
    batching = Batching(
        min(batch_size, -(-n_starts // shares)), bool(compact), traced.g is not None
    )

    with _progress.listening(progress, n_starts, "start", counting=True) as token:
        limits = limits._replace(progress=token)
        dealt = _deal(shares, mesh is not None, xs)
        if mesh is not None:
            automatic = Mesh(mesh.devices, mesh.axis_names)
            parts = [_solve_on_mesh(automatic, batching, traced, start.method, dealt, limits)]
        elif shares == 1:
            solve = functools.partial(_solve_share, batching)
            parts = [on_each_device(solve, traced, start.method, dealt[0], limits)]
        else:
            arguments = [(traced, start.method, share, limits) for share in dealt]
            parts = _solve_shares(batching, arguments)
        runs = _gather(n_starts, batching, parts)
    return Runs(*(for_the_user(part, traced.packings, method) for part in (runs.best, runs.all)))


def _solve_shares(batching: Batching, arguments: list[Any]) -> list[Any]:
    # Compile here: settings such as `jax.enable_x64` hold for the calling thread alone. A batch of
    # small products would otherwise be handed, one by one, to cores that have their own shares.
    lower = _solve_share.lower  # type: ignore[attr-defined]
    compiled = lower(batching, *arguments[0], one_thread=batching.lanes > 1).compile()
    return in_threads(lambda v: jax.block_until_ready(compiled(*v)), arguments, len(arguments))
