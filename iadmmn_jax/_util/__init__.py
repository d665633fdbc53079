"""Pytree arithmetic, checks of arguments, and small linear algebra."""
