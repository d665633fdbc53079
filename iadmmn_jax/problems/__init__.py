"""Ready-made problems. Each constructor `name` has a `name_start` that gives a good start."""

from ._logistic_mf import logistic_mf, logistic_mf_start

__all__ = ["logistic_mf", "logistic_mf_start"]
