"""The paper's conditions on its parameters, and the constants of its Lyapunov function."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._model._coupling import Coupling

B_1 = 0.9999


def check_taus(tau1: float, tau2: float) -> None:
    if not 0 < tau1 <= 1:
        raise ValueError(f"tau1 must lie in (0, 1], got {tau1}")
    if not (0 < tau2 < 2 * tau1 and abs(tau1 - tau2) < 1):
        raise ValueError(f"tau2 must lie in (0, 2 tau1) = (0, {2 * tau1}), got {tau2}")


class Constants(NamedTuple):
    """The paper's C_1 and C_2."""

    C_1: Array
    C_2: Array

    @classmethod
    def of(cls, coupling: Coupling, beta: Any, tau1: Any, tau2: Any) -> "Constants":
        gap, quotient = jnp.abs(tau1 - tau2), tau2 / tau1
        common = (tau1 + 1) / (2 * coupling.spectrum[0] * beta * (1 - gap))
        return cls(common * gap / tau2, common * quotient / (1 - jnp.abs(1 - quotient)))


def least_beta(coupling: Coupling, L_G: Array, tau1: Any, tau2: Any) -> Array:
    """The proof holds for every beta above this one.

    8 C_2 L_G^2 < C_3 reads 20 C_2 L_G^2 < delta, with delta = L_G + beta lambda_min(B'B) and
    C_2 proportional to 1 / beta: a quadratic in beta.
    """
    c = 20 * Constants.of(coupling, 1.0, tau1, tau2).C_2
    least_eigenvalue = 0 if coupling.wide else coupling.spectrum[0]
    return L_G * 2 * c / (1 + jnp.sqrt(1 + 4 * c * least_eigenvalue))


def default_beta(coupling: Coupling, L_G: Array, tau1: Any, tau2: Any) -> Array:
    return 1.01 * least_beta(coupling, L_G, tau1, tau2)
