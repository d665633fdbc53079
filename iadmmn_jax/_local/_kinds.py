"""Whether a problem's local model is a matrix. Nothing else decides that."""

from iadmmn_jax._model._model import Reduced
from iadmmn_jax._util._trees import Blocks, size

from ._dense import Dense
from ._matrix_free import MatrixFree
from ._preconditioned import Preconditioned
from ._quadratic import Quadratic

FEW_UNKNOWNS = 100  # up to here, the Jacobian costs no more products than conjugate gradients take
_MOST_ENTRIES = 30_000_000  # of such a Jacobian, for the sake of memory
_MOST_WORK = 2e7  # with more unknowns: multiplications in a factorization that is still as cheap


def kind_of_model(model: Reduced, x: Blocks) -> type[Quadratic]:
    unknowns, rows = size(x), size(model.y_like)
    if unknowns <= FEW_UNKNOWNS:
        return Dense if unknowns * rows <= _MOST_ENTRIES else MatrixFree
    if unknowns**2 * (unknowns + rows) <= _MOST_WORK:
        return Dense
    return Preconditioned if model.traced.g is None and model.traced.sparsity else MatrixFree
