"""The local model of a large sparse fit: conjugate gradients, from its Gauss-Newton factors."""

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from optax import tree as ot

from iadmmn_jax._model._curvature import gradient_and_diagonal, push_forward
from iadmmn_jax._sparse._cholesky import cholesky_solver
from iadmmn_jax._sparse._matrix import Matrix
from iadmmn_jax._util._trees import Blocks, LinearMap, dot, eps_of, ravelled, select, stored, tmap

from ._matrix_free import Diagonals, MatrixFree
from ._quadratic import Step, Subproblem

_SHIFT = 32  # roundings on the equilibrated diagonal, so that a singular matrix has factors
_MOST_BEND = 0.2  # of the move, for the correction to be trusted; about their limit


class Preconditioned(MatrixFree):
    """G is elementwise, F is a ridge, and there is no f_i. The diagonal is exact."""

    def _gauss_newton_diagonal(self, memory: Diagonals, count: Array) -> tuple[Blocks, Diagonals]:
        model, self.unravel = self.model, ravel_pytree(self.x)[1]
        # Unless they are stored, XLA would compute the sines in h again for each direction.
        forward, back = stored((push_forward(model.h, self.x), self.pull_back))

        def product(move: Array) -> Array:
            return ravelled(back(ot.mul(self.row_weights, forward(self.unravel(move))))[0])

        assert model.traced.sparsity is not None
        self.matrix = Matrix.from_products(model.traced.sparsity, product, model.dtype)
        self.ridge = tmap(jnp.abs, gradient_and_diagonal(model.F, self.x)[1])
        return ot.add(self.unravel(self.matrix.diagonal()), self.ridge), memory

    def _factored(self, problem: Subproblem) -> LinearMap:
        scales = jnp.sqrt(ravelled(problem.steps))
        added = ravelled(ot.add(self.ridge, problem.damping)) * scales**2 + _SHIFT * eps_of(scales)
        solve = cholesky_solver(self.matrix.scaled(scales).plus_diagonal(added))
        return lambda right: self.unravel(scales * solve(scales * ravelled(right)))

    def minimise(self, problem: Subproblem, mistrust: Array) -> Step:
        """With Transtrum and Sethna's geodesic acceleration, for one more solve with the factors.

        A long chain of stiff rows bends as a whole, in a valley that a straight step soon leaves.
        """
        solve, h = self._factored(problem), self.model.h
        step = self._without_terms(problem, mistrust, solve)
        move = ot.sub(step.point, self.x)
        bend = ot.sub(ot.sub(h(step.point), self.h), push_forward(h, self.x)(move))
        back = solve(self.pull_back(ot.mul(self.row_weights, bend))[0])
        of_back, of_move = (dot(v, ot.div(v, problem.steps)) for v in (back, move))
        slight = (of_back < _MOST_BEND**2 * of_move) & ~problem.undamped
        return step._replace(point=select(slight, ot.sub(step.point, back), step.point))
