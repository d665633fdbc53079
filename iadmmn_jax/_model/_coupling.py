"""The linear map B of the constraint, in each form that a user can give it."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from optax import tree as ot

from iadmmn_jax._util._conjugate_gradients import solve_to
from iadmmn_jax._util._trees import LinearMap, Tree, dtype_of, eps_of, fill, size, tmap

from ._curvature import as_matrix, spectral_norm

LARGEST_FACTORED = 4_000_000  # entries of B; a larger linear function is inverted by CG

_MOST_ITERATIONS = 2000  # of conjugate gradients


class Coupling(abc.ABC):
    """B, with the solves that the methods need."""

    wide: bool = False

    @abc.abstractmethod
    def apply(self, y: Tree) -> Tree:
        """B y."""

    @abc.abstractmethod
    def transpose(self, multiplier: Tree) -> Tree:
        """B' omega."""

    @abc.abstractmethod
    def invert(self, value: Tree) -> Tree:
        """The y of least norm with B y = value."""

    @abc.abstractmethod
    def invert_transpose(self, gradient: Tree) -> Tree:
        """The omega that brings B' omega nearest to `gradient`."""

    @abc.abstractmethod
    def solve_shifted(self, beta: Array, shift: Array, right: Tree) -> Tree:
        """(beta B'B + shift I)^-1 right."""

    @property
    @abc.abstractmethod
    def spectrum(self) -> tuple[Array, Array]:
        """The least and the greatest eigenvalue of B B'."""

    def free_part(self, y: Tree) -> Tree:
        """The projection of y on the null space of B."""
        return ot.sub(y, self.invert(self.apply(y)))


class Scalar(Coupling):
    def __init__(self, factor: Array | float, like: Tree) -> None:
        self.factor, self.dtype = factor, dtype_of(like)

    def apply(self, y: Tree) -> Tree:
        return tmap(lambda leaf: self.factor * leaf, y)

    def invert(self, value: Tree) -> Tree:
        return tmap(lambda leaf: leaf / self.factor, value)

    def transpose(self, multiplier: Tree) -> Tree:
        return self.apply(multiplier)

    def invert_transpose(self, gradient: Tree) -> Tree:
        return self.invert(gradient)

    def solve_shifted(self, beta: Array, shift: Array, right: Tree) -> Tree:
        return ot.scale(1 / (beta * self.factor**2 + shift), right)

    @property
    def spectrum(self) -> tuple[Array, Array]:
        square = jnp.asarray(self.factor**2, self.dtype)
        return square, square


def lacks_rank(singular_values: Array | np.ndarray, shape: tuple[int, ...]) -> Array | np.bool_:
    eps = float(jnp.finfo(singular_values.dtype).eps)
    return singular_values[-1] <= singular_values[0] * eps * 4 * max(shape) ** 0.5


class Factored(Coupling):
    """A matrix that is factored once. It acts on the leading axis, or on a flattened pytree."""

    def __init__(self, matrix: Array, y_like: Tree, h_like: Tree) -> None:
        self.matrix, self.wide = matrix, matrix.shape[1] > matrix.shape[0]
        self._as_y = ravel_pytree(fill(y_like, 0))[1]
        self._as_h = ravel_pytree(fill(h_like, 0))[1]
        factors: Any = jnp.linalg.svd(lax.stop_gradient(matrix), full_matrices=False)
        self.left, self.values = factors[:2]
        # A traced B cannot be refused, so one without full rank makes the start not finite.
        poison = jnp.where(lacks_rank(self.values, matrix.shape), jnp.nan, 0)
        self.inverse = jnp.linalg.pinv(matrix, rtol=0) + poison

    @staticmethod
    def _times(matrix: Array, tree: Tree) -> Array:
        flat = ravel_pytree(tree)[0]
        square = flat.size == matrix.shape[1]
        return (matrix @ (flat if square else flat.reshape(matrix.shape[1], -1))).ravel()

    def apply(self, y: Tree) -> Tree:
        return self._as_h(self._times(self.matrix, y))

    def transpose(self, multiplier: Tree) -> Tree:
        return self._as_y(self._times(self.matrix.T, multiplier))

    def invert(self, value: Tree) -> Tree:
        return self._as_y(self._times(self.inverse, value))

    def invert_transpose(self, gradient: Tree) -> Tree:
        return self._as_h(self._times(self.inverse.T, gradient))

    def solve_shifted(self, beta: Array, shift: Array, right: Tree) -> Tree:
        # Woodbury's identity, in the eigenvectors of B B'.
        rotated = self._times(self.left.T, self.apply(right))
        inner = self._times(self.left / (self.values**2 + shift / beta), rotated)
        return ot.scale(1 / shift, ot.sub(right, self.transpose(inner)))

    @property
    def spectrum(self) -> tuple[Array, Array]:
        return self.values[-1] ** 2, self.values[0] ** 2


def _solved(product: LinearMap, right: Tree) -> Tree:
    def solve(product: LinearMap, right: Tree) -> Tree:
        return solve_to(product, right, 10 * eps_of(right), _MOST_ITERATIONS).move

    return lax.custom_linear_solve(product, right, solve, symmetric=True)


class MatrixFree(Coupling):
    """A linear function too large to factor."""

    def __init__(self, function: LinearMap, y_like: Tree, h_like: Tree) -> None:
        self.function, self.y_like, self.h_like = function, y_like, h_like
        self.wide = size(y_like) > size(h_like)
        greatest = spectral_norm(self._normal, h_like)
        flipped = spectral_norm(lambda w: ot.sub(ot.scale(greatest, w), self._normal(w)), h_like)
        self._spectrum = lax.stop_gradient((greatest - flipped, greatest))

    def _solve_normal(self, right: Tree) -> Tree:
        return _solved(self._normal, right)

    def _normal(self, multiplier: Tree) -> Tree:
        return self.apply(self.transpose(multiplier))

    def apply(self, y: Tree) -> Tree:
        return self.function(y)

    def transpose(self, multiplier: Tree) -> Tree:
        return jax.vjp(self.function, fill(self.y_like, 0))[1](multiplier)[0]

    def invert(self, value: Tree) -> Tree:
        return self.transpose(self._solve_normal(value))

    def invert_transpose(self, gradient: Tree) -> Tree:
        return self._solve_normal(self.apply(gradient))

    def solve_shifted(self, beta: Array, shift: Array, right: Tree) -> Tree:
        def shifted(y: Tree) -> Tree:
            return ot.add_scale(ot.scale(shift, y), beta, self.transpose(self.apply(y)))

        return _solved(shifted, right)

    @property
    def spectrum(self) -> tuple[Array, Array]:
        return self._spectrum


def from_function(function: LinearMap, y_like: Tree, h_like: Tree) -> Coupling:
    if size(y_like) ** 2 <= LARGEST_FACTORED:
        return Factored(as_matrix(function, y_like), y_like, h_like)
    return MatrixFree(function, y_like, h_like)
