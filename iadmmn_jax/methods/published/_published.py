"""Hien and Papadimitriou's Algorithm 1."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._local._scales import Scales, dual_norm, pooled_extent, pooled_scales
from iadmmn_jax._model._convexity import is_convex_at
from iadmmn_jax._model._diagonals import squared_columns
from iadmmn_jax._model._model import Model, Reduced, TracedProblem
from iadmmn_jax._model._problem import Problem
from iadmmn_jax._stopping._by_products import confirmed
from iadmmn_jax._stopping._goal import Goal, Residuals, floor_weight
from iadmmn_jax._stopping._gradient import (
    fixed_point_steps,
    gradient_scale,
    residual,
    typical_size,
    with_subgradient,
)
from iadmmn_jax._stopping._verdict import Progress
from iadmmn_jax._tracing._closure import as_tree
from iadmmn_jax._util import _checks
from iadmmn_jax._util._hardware import full_precision
from iadmmn_jax._util._rounding import relative
from iadmmn_jax._util._trees import (
    Blocks,
    Tree,
    after,
    all_finite,
    dot,
    eps_of,
    fill,
    norm,
    ratio,
    select,
    size,
    tmap,
    total,
    with_block,
)
from iadmmn_jax.methods._base import Check, Periodic, Record
from iadmmn_jax.methods._method import Method

from . import _conditions, _y_step
from ._block_rules import RULES
from ._block_update import BlockState, BlockUpdate

_NO_G = (
    "IADMMn cannot take g: its y step and its proof need an objective with a Lipschitz gradient "
    "in y. Use the default method, Adaptive()"
)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class IADMMn(Method):
    """The published method. One step extrapolates and updates each block in turn, and then

        y     <- (beta B'B + L_G I)^-1 (L_G y - grad G(y) - B'(omega + beta h(x)))
        omega <- tau1 omega + tau2 beta (h(x) + B y)

    starting from omega = 0.

    Attributes:
        beta: The penalty. None takes 1.01 times the least one that the proof allows; a beta
            outside the proof gives a warning.
        tau1: In (0, 1]. Below 1 the limit is not feasible, and the status is `SETTLED`.
        tau2: In (0, 2 tau1).
        inertia: True for Nesterov's sequence, False for none, or your own: an array with one
            value a step (the last repeats), or a function of the step number. Each value is
            cut to the bound that the theory sets for the block.
        lipschitz: "power" for warm-started power iteration with a descent check, or "exact" for
            spectral norms to rounding error.
        rule: "surrogate", "linearized" or "exact_penalty", or a tuple with one a block. "auto"
            is "surrogate" where the problem's hints give one, and "linearized" otherwise.
        inner: The optax optimiser for a smooth subproblem with no closed form. None is L-BFGS.
        inner_steps: The most steps for one subproblem.
    """

    beta: Any = None
    tau1: Any = 1.0
    tau2: Any = 1.0
    inertia: Any = True
    lipschitz: str = "power"
    rule: str | tuple[str, ...] = "auto"
    inner: Any = None
    inner_steps: int = 200
    _exact_limit: bool = dataclasses.field(init=False, repr=False)
    _if_diverged = " If it is, raise beta."

    def __post_init__(self) -> None:
        def assign(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name in ("tau1", "tau2") if self.beta is None else ("beta", "tau1", "tau2"):
            _checks.scalar(name, getattr(self, name))
            assign(name, _checks.as_number(getattr(self, name)))
        if self.beta is not None:
            _checks.positive("beta", self.beta)
        if not _checks.is_traced((self.tau1, self.tau2)):
            _conditions.check_taus(self.tau1, self.tau2)
        assign("_exact_limit", not _checks.is_traced(self.tau1) and self.tau1 == 1)
        _checks.choice("lipschitz", self.lipschitz, ("power", "exact"))
        _checks.count("inner_steps", self.inner_steps)
        assign("rule", self.rule if isinstance(self.rule, str) else tuple(self.rule))
        for rule in (self.rule,) if isinstance(self.rule, str) else self.rule:
            _checks.choice("rule", rule, ("auto", *RULES))
        if callable(self.inertia):
            assign("inertia", as_tree(self.inertia))
        elif not isinstance(self.inertia, bool):
            values = self.inertia if _checks.is_traced(self.inertia) else np.asarray(self.inertia)
            if values.ndim > 1 or values.size == 0:
                raise ValueError("inertia must be True, False, a sequence or a function")
            _checks.nonnegative("inertia", values)
            assign("inertia", values)

    def tree_flatten(self) -> tuple[Any, Any]:
        flag = self.inertia if isinstance(self.inertia, bool) else None
        numbers = (self.beta, self.tau1, self.tau2, self.inertia if flag is None else None)
        fixed = (self.lipschitz, self.rule, self.inner, self.inner_steps, self._exact_limit)
        return numbers, (flag, fixed)

    @classmethod
    def tree_unflatten(cls, static: Any, numbers: Any) -> "IADMMn":
        method, (flag, fixed) = object.__new__(cls), static
        values = (*numbers[:3], numbers[3] if flag is None else flag, *fixed)
        for field, value in zip(dataclasses.fields(cls), values, strict=True):
            object.__setattr__(method, field.name, value)
        return method

    def _check(self, traced: TracedProblem, x: Blocks, y: Tree) -> None:
        if traced.g is not None:
            raise ValueError(_NO_G)
        if not isinstance(self.rule, str) and len(self.rule) != len(x):
            raise ValueError(f"rule has {len(self.rule)} entries, but x0 has {len(x)} blocks")
        if self.beta is None or _checks.is_traced((self, traced, x, y)):
            return
        with jax.ensure_compile_time_eval():
            least = float(_least_beta(traced, x, y, self.tau1, self.tau2))
        if float(self.beta) <= least:
            warnings.warn(
                f"beta = {float(self.beta):g} is outside the conditions of the convergence proof, "
                f"which needs beta > {least:.6g}; the smallest safe beta is about "
                f"{1.01 * least:.3g}, which is the default",
                stacklevel=4,
            )

    def _inspect(self, problem: Problem, traced: TracedProblem, x: Blocks) -> TracedProblem:
        return traced

    def _iteration(self, model: Model, x: Blocks, recording: bool) -> Periodic:
        if model.traced.g is not None:  # a resumed run is not checked
            raise ValueError(_NO_G)
        return Published(self, model, x, recording)


@jax.jit
def _least_beta(traced: TracedProblem, x: Blocks, y: Tree, tau1: Array, tau2: Array) -> Array:
    with full_precision():
        model = Model(traced)
        L_G = _y_step.first_L_G(model, model.feasible_y(x) if y is None else y, False)
        return _conditions.least_beta(model.coupling, L_G, tau1, tau2)


class Iterate(NamedTuple):
    x: Blocks
    y: Tree
    multiplier: Tree
    blocks: tuple[BlockState, ...]
    t: Array  # of Nesterov's sequence
    L_G: Array
    failed: Array
    memory: Array  # the terms of Lhat that depend on the last step


class Published(Periodic[Iterate, Blocks]):
    form = "published"
    period = 50  # a check costs two steps, and a solve takes thousands
    patience = 80

    def __init__(self, method: IADMMn, model: Model, x: Blocks, recording: bool) -> None:
        self.method, self.model, self.recording = method, model, recording
        self.tau1, self.tau2 = model.scalar(method.tau1), model.scalar(method.tau2)
        self.exact = method.lipschitz == "exact"
        given = model.traced.F_is_surrogate or model.traced.surrogates is not None
        automatic = "surrogate" if given else "linearized"
        names = (method.rule,) * len(x) if isinstance(method.rule, str) else method.rule
        names = tuple(automatic if name == "auto" else name for name in names)
        self.updates = [BlockUpdate(model, x, i, name, method) for i, name in enumerate(names)]

    def _beta(self, L_G: Array) -> Array:
        if self.method.beta is None:
            return _conditions.default_beta(self.model.coupling, L_G, self.tau1, self.tau2)
        return self.model.scalar(self.method.beta)

    def _inertia(self, t: Array, t_next: Array, steps: Array) -> Array:
        inertia = self.method.inertia
        if isinstance(inertia, bool):
            return (t - 1) / t_next * inertia
        if callable(inertia):
            return self.model.scalar(inertia(steps))
        values = jnp.atleast_1d(inertia)
        return self.model.scalar(values[jnp.minimum(steps, len(values) - 1)])

    def start(self, x: Blocks, y: Tree, multiplier: Tree) -> Iterate:
        model, scalar = self.model, self.model.scalar
        y = model.feasible_y(x) if y is None else y
        blocks = tuple(update.start(x) for update in self.updates)
        multiplier = fill(model.h_like, 0) if multiplier is None else multiplier
        L_G = _y_step.first_L_G(model, y, self.exact)
        return Iterate(x, y, multiplier, blocks, scalar(1), L_G, jnp.bool_(False), scalar(jnp.inf))

    def step(self, iterate: Iterate, steps: Array) -> Iterate:
        model, x, y, omega = self.model, iterate.x, iterate.y, iterate.multiplier
        B, beta = model.coupling, self._beta(iterate.L_G)
        t = (1 + jnp.sqrt(1 + 4 * iterate.t**2)) / 2
        inertia = self._inertia(iterate.t, t, steps)

        target = tmap(lambda By, w: -By - w / beta, B.apply(y), omega)
        blocks, failed = [], jnp.bool_(False)
        for i, (update, state) in enumerate(zip(self.updates, iterate.blocks, strict=True)):
            block, state, met = update(x, state, target, beta, inertia, steps == 0)
            x, failed = with_block(x, i, block), failed | ~met
            blocks.append(state)

        h = model.h(x)
        y, L_G = _y_step.update(model, y, ot.add_scale(omega, beta, h), beta, iterate.L_G)
        gap = ot.add(h, B.apply(y))
        omega = tmap(lambda w, r: self.tau1 * w + self.tau2 * beta * r, omega, gap)

        new = Iterate(x, y, omega, tuple(blocks), t, L_G, failed, model.scalar(jnp.inf))
        return new._replace(memory=self._memory(iterate, new)) if self.recording else new

    def _memory(self, old: Iterate, new: Iterate) -> Array:
        """The last three terms of Lhat, with the least B_2: B_2 C_3 = 8 C_2 L_G^2."""
        B = self.model.coupling
        C = _conditions.Constants.of(B, self._beta(new.L_G), self.tau1, self.tau2)
        memory = C.C_1 * norm(B.transpose(ot.sub(new.multiplier, old.multiplier))) ** 2
        memory += 8 * C.C_2 * (new.L_G * norm(ot.sub(new.y, old.y))) ** 2
        for block, state in zip(new.x, new.blocks, strict=True):
            memory += _conditions.B_1 * state.eta * norm(ot.sub(block, state.previous)) ** 2
        return memory

    def _scales(
        self, iterate: Iterate, h: Tree, pull_back: Any, F_gradient: Blocks, of_omega: Array
    ) -> Scales:
        """One curvature for each array, as in the steps. What passes is then confirmed."""
        x, beta = iterate.x, self._beta(iterate.L_G)
        # Each block constant holds beta J'J, where the objective has only L_G J'J at the most.
        weight = iterate.L_G / self.model.coupling.spectrum[1]
        columns = tmap(jnp.mean, squared_columns(pull_back, h))
        metric, steps = [], []
        for state, column in zip(iterate.blocks, columns, strict=True):
            share = state.constant * jnp.minimum(weight / beta, 1)
            metric.append(tmap(lambda c, share=share: jnp.maximum(weight * c, share), column))
            steps.append(tmap(lambda c, s=state: ratio(0.5, s.constant + beta * c, 1), column))
        curvature = tuple(metric)
        force = of_omega / jnp.sqrt(weight) + dual_norm(F_gradient, curvature)
        return pooled_scales(x, curvature, tuple(steps), force)

    def check(self, iterate: Iterate, goal: Goal) -> Check[Blocks]:
        model, x, y, omega = self.model, iterate.x, iterate.y, iterate.multiplier
        B, beta, theta = model.coupling, self._beta(iterate.L_G), floor_weight(model.dtype)
        h, pull_back = jax.vjp(model.h, x)
        F, F_gradient = jax.value_and_grad(model.F)(x)
        G_gradient, gap = jax.grad(model.G)(y), ot.add(h, B.apply(y))
        f, eliminated = model.f(x), model.traced.B is None
        smooth = F + model.G(h if eliminated else y)

        of_h, of_y, of_omega, of_slope = _norms_in_turn(smooth, h, y, omega, G_gradient)
        scales = self._scales(iterate, after(of_slope, h), pull_back, F_gradient, of_omega)
        steps, sizes = (
            fixed_point_steps(model, scales),
            typical_size(x, goal.start[: len(x)], eps_of(x)),
        )
        scale = gradient_scale(model, sizes, scales, steps, jnp.abs(smooth))
        extent = pooled_extent(sizes, scales.curvature) * size(x) ** 0.5
        extent = theta * (
            extent + jnp.sqrt(jnp.abs(smooth)) + of_omega * jnp.sqrt(B.spectrum[1] / iterate.L_G)
        )
        y_scale = of_slope + theta * iterate.L_G * of_y + jnp.sqrt(iterate.L_G) * extent
        compliance = B.spectrum[1] / iterate.L_G
        h_scale = of_h + jnp.sqrt(compliance) * extent + theta * compliance * of_omega

        def measure(multiplier: Tree, gap: Tree) -> tuple[Residuals, Blocks]:
            gradient = ot.add(F_gradient, pull_back(multiplier)[0])
            of_x = residual(with_subgradient(model, x, gradient, steps), scale, model.dtype)
            errors = _norms_in_turn(of_x, ot.add(G_gradient, B.transpose(multiplier)), gap)
            residuals = Residuals(of_x, relative(errors[0], y_scale), relative(errors[1], h_scale))
            return residuals, gradient

        residuals, gradient = measure(omega, gap)
        finite = all_finite((smooth, x, gradient, of_y, of_slope, of_omega))
        point = (x, None, None) if eliminated else (x, y, omega)
        reduced = self.reduced(point)
        residuals, tested = confirmed(residuals, *reduced, goal)
        record = Record(point, smooth + f, residuals, steps)
        progress = Progress(tested.height, tested.blur, convex=is_convex_at(*reduced))
        seen = Check(record, finite, beta, tested.nudged[: len(x)], progress, iterate.failed)

        leak = (1 - self.tau1) / (self.tau2 * beta)
        if not self.method._exact_limit:  # Theorem 1: the limit is stationary for L_beta
            limit = measure(ot.add_scale(omega, beta, gap), ot.add_scale(gap, -leak, omega))[0]
            seen = seen._replace(settled=jnp.where(leak > 0, limit.worst, jnp.inf))
        if self.recording:
            lagrangian = F + f + model.G(y) + dot(gap, omega) + beta / 2 * dot(gap, gap)
            seen = seen._replace(
                lyapunov=lagrangian - leak / 2 * dot(omega, omega) + iterate.memory
            )
        return seen

    def objective(self, point: Tree) -> Array:
        x, y, _ = point
        return self.model.F(x) + self.model.G(self.model.h(x) if y is None else y) + self.model.f(x)

    def reduced(self, point: Tree) -> tuple[Reduced, Blocks]:
        model = Reduced(self.model)
        return model, model.extend(*point[:2])

    def adapt(self, iterate: Iterate, check: Check[Blocks], steps: Array) -> Iterate:
        """A nudge gives the blocks no momentum."""
        pairs = zip(iterate.blocks, check.findings, strict=True)
        blocks = tuple(s._replace(previous=select(check.nudges, to, s.previous)) for s, to in pairs)
        return iterate._replace(x=select(check.nudges, check.findings, iterate.x), blocks=blocks)

    def finish(
        self, iterate: Iterate, record: Record, diverged: Array
    ) -> tuple[Blocks, Tree, Tree, Residuals]:
        x, y, multiplier = record.point
        if y is not None:
            return x, y, multiplier, record.residuals

        def rebuild() -> tuple[Tree, Tree]:  # keeping two more arrays like y would not pay
            y = self.model.h(x)
            return y, self.model.multiplier_at(y)

        earlier = diverged | (total(tmap(jnp.not_equal, x, iterate.x)) > 0)
        y, multiplier = lax.cond(earlier, rebuild, lambda: (iterate.y, iterate.multiplier))
        return x, y, multiplier, select(diverged, fill(record.residuals, jnp.inf), record.residuals)


def _norms_in_turn(first: Array, *trees: Tree) -> list[Array]:
    """Each after the last, as XLA may square a whole array before it sums it."""
    norms = [first]
    for tree in trees:
        norms.append(norm(after(norms[-1], tree)))
    return norms[1:]
