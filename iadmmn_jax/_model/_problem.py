"""The problem as a user states it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from iadmmn_jax._tracing._closure import as_tree
from iadmmn_jax._util import _checks
from iadmmn_jax.prox import Term

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Hints:
    """Facts that the solver cannot always find out for itself. None is verified.

    Attributes:
        L_G: The Lipschitz constant of the gradient of G.
        block_constants: `(i, x, args) ->` the Lipschitz constant l_i of the gradient of
            |h|^2 / 2 in block i. `IADMMn` uses it where h is affine in the block.
        surrogate: `(i, x_i, z, args) ->` a block surrogate of F at z, or "F" for F itself.
            It selects the block rule "surrogate" of `IADMMn`.
        F_convex: F and its surrogate are convex in each block, which allows full inertia.
        affine: Whether h is affine in each block: one flag, or one a block. None detects it.
        G_elementwise: Whether G is a sum of functions of one entry each. None detects it.
        even_curvature: Whether G's curvature is of one size over its entries, and F's within each
            block. It only steers the choice of form: False rules out those for factorizations.
    """

    L_G: Any = None
    block_constants: Callable[..., Any] | None = dataclasses.field(default=None, metadata=_STATIC)
    surrogate: Callable[..., Any] | str | None = dataclasses.field(default=None, metadata=_STATIC)
    F_convex: bool = dataclasses.field(default=False, metadata=_STATIC)
    affine: bool | Sequence[bool] | None = dataclasses.field(default=None, metadata=_STATIC)
    G_elementwise: bool | None = dataclasses.field(default=None, metadata=_STATIC)
    even_curvature: bool | None = dataclasses.field(default=None, metadata=_STATIC)

    def __post_init__(self) -> None:
        if isinstance(self.affine, list):
            object.__setattr__(self, "affine", tuple(self.affine))
        if not callable(self.surrogate):
            _checks.choice("surrogate, unless it is a function,", self.surrogate, (None, "F"))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise F(x) + sum_i f_i(x_i) + G(y) + g(y) subject to h(x) + B y = 0.

    `x` is a tuple of blocks, or one block on its own. A block, `y` and `h(x)` may each be an array
    or a pytree, real or complex. F and h must be differentiable, G must have a Lipschitz gradient,
    and B must have full row rank.

    Attributes:
        h: `(x, args) ->` the nonlinear side of the constraint, or None for x itself.
        G: `(y, args) ->` a scalar, or None for 0.
        F: `(x, args) ->` a scalar, or None for 0.
        f: One `prox.Term` or None for each block, or None for no terms.
        B: None for -I, a scalar, a dense or sparse matrix, or a linear function `(y, args)` or
            `(y)`.
        args: Any pytree of numbers and of dense or sparse arrays.
        hints: Optional `Hints`.
        g: A `prox.Term` on all of y, or a pytree of terms and None that is a prefix of y's. Hard
            constraints and losses with kinks go here.

    >>> import iadmmn_jax as ia, jax.numpy as jnp
    >>> problem = ia.Problem(
    ...     h=lambda x, args: x[0] ** 2,
    ...     G=lambda y, args: jnp.sum((y - args) ** 2),
    ...     args=jnp.array([4.0, 9.0]),
    ... )
    >>> [round(float(v), 2) for v in ia.solve(problem, (jnp.ones(2),)).x[0]]
    [2.0, 3.0]
    """

    h: Callable[..., Any] | None = None
    G: Callable[..., Any] | None = None
    F: Callable[..., Any] | None = None
    f: Any = None
    B: Any = None
    args: Any = None
    hints: Hints = dataclasses.field(default_factory=Hints)
    g: Any = None

    def __post_init__(self) -> None:
        for name in ("h", "G", "F", "B"):
            value = getattr(self, name)
            if not (callable(value) or name == "B" or value is None):
                advice = "; a prox.Term on y goes in g" if isinstance(value, Term) else ""
                raise TypeError(
                    f"{name} must be a function of (point, args), got {value!r:.80}{advice}"
                )
            object.__setattr__(self, name, as_tree(value))
        if isinstance(self.B, list):
            object.__setattr__(self, "B", 1.0 * np.asarray(self.B))
        if self.f is not None:
            terms = (self.f,) if isinstance(self.f, Term) else self.f
            if not isinstance(terms, tuple | list):
                raise TypeError("f must be a tuple with one prox.Term or None for each block")
            for i, term in enumerate(terms):
                if not is_term(term):
                    raise TypeError(f"f[{i}] must be a prox.Term or None, got {term!r}")
            object.__setattr__(self, "f", tuple(terms))
        for path, term in jax.tree.leaves_with_path(self.g, is_leaf=is_term):
            if not is_term(term):
                place = jax.tree_util.keystr(path)
                raise TypeError(f"g{place} must be a prox.Term or None, got {term!r}")
        if self.G is None and self.g is None:
            if self.h is not None or self.B is not None:
                raise TypeError("h and B have no effect without G or g; give one of the two")
            if self.F is None and self.f is None:
                raise TypeError("there is nothing to minimise: give F, G or g")


def is_term(node: Any) -> bool:
    return node is None or isinstance(node, Term)
