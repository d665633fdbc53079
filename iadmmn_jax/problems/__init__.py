"""Ready-made problems, each with a function that gives a good start."""

from ._conductivity import conductivity, conductivity_start, potentials
from ._factorization import cp, nmf, sparse_mf
from ._logistic_entries import logistic_mf_entries
from ._logistic_mf import logistic_mf, logistic_mf_start
from ._low_rank._model import low_rank
from ._low_rank._principal import principal_factors
from ._low_rank._selection import choose_low_rank
from ._low_rank._starts import factorization_start, low_rank_start
from ._lsgan import fourier_discriminator, lsgan_discriminator, lsgan_generator
from ._phase_retrieval import phase_retrieval, phase_retrieval_start
from ._regression import network, network_start, regression, regression_start
from ._risk_parity import risk_parity, risk_parity_start

__all__ = [
    "choose_low_rank",
    "conductivity",
    "conductivity_start",
    "cp",
    "factorization_start",
    "fourier_discriminator",
    "logistic_mf",
    "logistic_mf_entries",
    "logistic_mf_start",
    "low_rank",
    "low_rank_start",
    "lsgan_discriminator",
    "lsgan_generator",
    "network",
    "network_start",
    "nmf",
    "phase_retrieval",
    "phase_retrieval_start",
    "potentials",
    "principal_factors",
    "regression",
    "regression_start",
    "risk_parity",
    "risk_parity_start",
    "sparse_mf",
]
