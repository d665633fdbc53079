"""The speed and memory of logistic factorization."""
