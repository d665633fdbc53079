"""The forms of `Adaptive` for a problem with a term g on y."""
