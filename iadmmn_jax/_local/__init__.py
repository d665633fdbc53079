"""The objective around one point: its quadratic model, and the solvers that minimise that."""
