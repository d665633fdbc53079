"""The paper's y step, and the estimate of L_G that it needs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from optax import tree as ot

from iadmmn_jax._model._curvature import (
    gradient_and_diagonal,
    hessian_product,
    power_iteration,
    spectral_norm,
    unit_probe,
)
from iadmmn_jax._model._model import Model
from iadmmn_jax._util._trees import Tree, eps_of, fill, largest, norm, ratio


def first_L_G(model: Model, y: Tree, exact: bool) -> Array:
    """The hint, or the most curvature found at y, at 0, and down the slope of G from y."""
    if model.traced.L_G is not None:
        return model.scalar(model.traced.L_G)

    def local(point: Tree) -> Array:
        if model.G_elementwise:
            value = largest(gradient_and_diagonal(model.G, point)[1])
        elif exact:
            value = spectral_norm(hessian_product(model.G, point), point)
        else:
            value = power_iteration(hessian_product(model.G, point), unit_probe(point), 30)[0]
        return jnp.where(jnp.isfinite(value), value, 0)

    def descend(_: int, carry: Any) -> Any:
        # A loss is most curved near its minimum, so walk there: double each step that gains.
        point, value, length, most = carry
        trial = ot.add_scale(point, -length, jax.grad(model.G)(point))
        lower = model.G(trial) < value
        point = ot.where(lower, trial, point)
        length *= jnp.where(lower, 2, 0.25)
        return point, model.G(point), length, jnp.maximum(most, local(point))

    most, slope = local(y), norm(jax.grad(model.G)(y))
    flat = ratio(slope, norm(y) + 1)
    if not model.G_quadratic:
        length = ratio(1, jnp.maximum(most, flat), 1)
        most = lax.fori_loop(0, 25, descend, (y, model.G(y), length, most))[3]
        most = jnp.where(most > 0, most, local(fill(y, 0)))
    return jnp.where(most > 0, most, jnp.where(flat > 0, flat, 1))


def update(model: Model, y: Tree, pull: Tree, beta: Array, L_G: Array) -> tuple[Tree, Array]:
    """The new y, for `pull` = omega + beta h(x), and an L_G that held over the step."""
    B, gradient = model.coupling, jax.grad(model.G)(y)
    # As a move from y, which keeps its accuracy when the steps become small.
    slope = ot.add(gradient, B.transpose(ot.add_scale(pull, beta, B.apply(y))))
    if model.traced.L_G is not None or (model.G_quadratic and model.G_elementwise):
        return ot.sub(y, B.solve_shifted(beta, L_G, slope)), L_G

    def attempt(carry: Any) -> Any:
        _, constant, needed, count = carry
        constant = jnp.where(count == 0, constant, jnp.fmin(1.1 * needed, 4 * constant))
        new = ot.sub(y, B.solve_shifted(beta, constant, slope))
        move, turn = ot.sub(new, y), ot.sub(jax.grad(model.G)(new), gradient)
        noise = 10 * eps_of(y) * (norm(gradient) + constant * norm(y))
        return new, constant, ratio(norm(turn) - noise, norm(move)), count + 1

    def unmet(carry: Any) -> Array:
        _, constant, needed, count = carry
        return (count == 0) | ~(needed <= constant) & (count < 30)

    return lax.while_loop(unmet, attempt, (y, L_G, L_G, 0))[:2]
