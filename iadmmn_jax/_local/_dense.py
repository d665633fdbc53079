"""The local model as matrices, for few unknowns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from optax import tree as ot

from iadmmn_jax._model._curvature import as_matrix, hessian_product
from iadmmn_jax._model._model import Reduced
from iadmmn_jax._tracing.analyses._structure import has_diagonal_hessian
from iadmmn_jax._util._linalg import is_definite
from iadmmn_jax._util._trees import Blocks, LinearMap, Tree, eps_of, only_if, ravelled, stored

from ._evaluation import PullBack
from ._quadratic import Hessian, Quadratic, Step, Subproblem
from ._scales import Scales
from ._underflow import Magnified

_DEFINITE = 0.6  # a power of the rounding unit: 7e-5 of the diagonal in float32, 4e-10 in float64


class Dense(Quadratic):
    """The Hessian is kept as  A A' + rest, with A = J' sqrt(weights), and A A' is never formed."""

    is_matrix, active_set_rounds = True, 3

    @staticmethod
    def least_damping(like: Tree) -> float:
        """With less, rounding in a singular J would drive long steps, and predict a decrease."""
        return eps_of(like) ** 1.1

    def _differentiate(
        self, plain: Reduced, x: Blocks, magnified: Callable[[Tree], Magnified]
    ) -> tuple[Tree, PullBack]:
        """One linearisation gives h, the gradient, the Jacobian and omega . h''."""
        self.flat, self.unravel = ravel_pytree(x)

        def lagrangian_gradient(point: Blocks) -> tuple[Tree, Array]:
            h, pull_back = jax.vjp(plain.h, point)
            multiplier = jax.grad(magnified(here := lax.stop_gradient(h)).G)(here)
            # JAX cannot differentiate a linear solve inside h whose right side has no tangent.
            return h, ravelled(pull_back(ot.add_scale(multiplier, 0.0, h))[0])

        (h, pulled), linear = jax.linearize(lagrangian_gradient, x)
        units = jax.vmap(self.unravel)(jnp.eye(self.flat.size, dtype=self.flat.dtype))
        # Unless they are stored, XLA would compute the sines in h again for each direction.
        self.images, second = jax.vmap(stored(linear))(units)
        self.second = jnp.where(jnp.isfinite(second), second, 0)
        self.rows = jax.vmap(ravelled)(self.images)
        return h, lambda multiplier: (self.unravel(pulled),)  # asked for no other

    def _set_diagonals(self, hessian: Hessian) -> None:
        model, x, images = self.model, self.x, self.images
        self.rest = as_matrix(hessian_product(model.F, x), x)
        if not model.G_elementwise:
            self.rest += (
                jax.vmap(lambda image: ravelled(self.G_hessian(image)))(images) @ self.rows.T
            )
        diagonal = jnp.sum(self._factor(hessian) ** 2, 1) + jnp.abs(jnp.diagonal(self.rest))
        self.gauss_newton = self.unravel(diagonal)
        self.second_order = self.unravel(jnp.abs(jnp.diagonal(self.second)))

    def _factor(self, hessian: Hessian) -> Array:
        return self.rows * jnp.sqrt(ravelled(self.weights(hessian)))

    def scales(self, curvature: Blocks, steps: Blocks) -> Scales:
        slopes, x = jnp.abs(self.rows), jnp.abs(self.flat)
        cancelling = slopes @ jnp.abs(ravelled(self.multiplier)) + jnp.abs(
            ravelled(self.F_gradient)
        )
        in_h = ravelled(self.G_weights) * (x @ slopes + jnp.abs(ravelled(self.h)))
        sensitivity = slopes @ in_h + (jnp.abs(self.rest) + jnp.abs(self.second)) @ x
        return Scales(curvature, self.unravel(cancelling), self.unravel(sensitivity), steps)

    def is_convex(self, wanted: Array) -> Any:
        """It is if the whole Hessian is definite, by more than its rounding."""
        model = self.model
        if not (model.terms_convex and (model.traced.g is None or model.traced.g.convex)):
            return False
        if model.traced.G_elementwise and not has_diagonal_hessian(self.plain.G, self.h):
            return False  # a hint is no proof
        whole = (self.rows * ravelled(self.G_curvatures)) @ self.rows.T + self.rest + self.second
        margin = eps_of(whole) ** _DEFINITE * ravelled(self.metric)
        return only_if(wanted, is_definite, whole - jnp.diag(margin), jnp.bool_(False))

    def reach(self, sizes: Blocks) -> Tree:
        return ravel_pytree(self.h)[1](jnp.abs(ravelled(sizes)) @ jnp.abs(self.rows))

    def minimise(self, problem: Subproblem, mistrust: Array) -> Step:
        factor, damping = self._factor(problem.hessian), ravelled(problem.damping)
        rest = self.rest + jnp.where(problem.hessian.newton, self.second, 0)
        if not self.constrained:
            point = self.flat - _solve(factor, rest, damping, ravelled(self.gradient))
            move = point - self.flat
            curvature = jnp.sum((move @ factor) ** 2) + move @ rest @ move
            return Step(self.unravel(point), curvature)

        def hessian(move: Blocks) -> Blocks:
            return self.unravel(factor @ (ravelled(move) @ factor) + rest @ ravelled(move))

        def solve_free(system: LinearMap, right: Blocks, P: LinearMap, steps: Blocks) -> Blocks:
            free = as_matrix(P, right)
            scaled = free * jnp.sqrt(ravelled(steps))
            others = scaled @ (rest + jnp.diag(damping)) @ scaled.T + (free - free @ free)
            # The right side lies in the range of P, so any curvature will do outside it.
            held = jnp.eye(len(free), dtype=free.dtype) - free
            mixing = any(term is not None and not term.separable for term in self.model.terms)
            ridge = len(free) * eps_of(free) if mixing else 0
            shift = jnp.where(jnp.diagonal(held) == 1, 1, ridge).astype(free.dtype)
            return self.unravel(_solve(scaled @ factor, others, shift, ravelled(right)))

        return self._with_terms(hessian, problem, solve_free)


def _solve(factor: Array, rest: Array, damping: Array, right: Array) -> Array:
    """Solve with the matrix  factor factor' + rest + diag(damping).

    The eigenvalues are taken by their size, so a step leads away from a saddle.

    A QR factorization, with a diagonal bound in place of `rest`, keeps the digits that forming the
    product would lose. In its basis the whole matrix has its eigenvalues in [-1, 1].
    """
    identity = jnp.eye(len(rest), dtype=rest.dtype)
    diagonal = jnp.sum(factor**2, 1) + jnp.abs(jnp.diagonal(rest)) + damping
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    rest = rest * scale * scale[:, None]
    bound = jnp.sum(jnp.abs(rest), 1)
    padding = identity * jnp.sqrt(bound + damping * scale * scale + Dense.least_damping(rest) / 2)
    triangle = jnp.linalg.qr(jnp.concatenate([factor.T * scale, padding]), mode="r")
    basis = lax.linalg.triangular_solve(triangle, identity, left_side=True)
    whole = identity + basis.T @ (rest - identity * bound) @ basis
    vectors, values = lax.linalg.eigh(whole, symmetrize_input=False, sort_eigenvalues=False)
    basis = basis @ vectors
    return scale * (
        basis @ ((scale * right) @ basis / jnp.maximum(jnp.abs(values), 4 * eps_of(rest)))
    )
