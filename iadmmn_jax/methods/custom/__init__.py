"""A user's own method, or an optax optimiser, in the engine's loop."""
