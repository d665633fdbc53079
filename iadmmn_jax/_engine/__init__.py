"""The one loop that runs every method, and what wraps it: batches, derivatives, progress."""
