"""The alternating form: sweeps of the ADMM while they gain, and then secant steps to the end."""
