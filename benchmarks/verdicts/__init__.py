"""Whether `converged` is true, and how often it is reached."""
