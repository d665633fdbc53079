"""The joint form: damped Gauss-Newton and Newton steps on all blocks at once."""
