"""Judging settings on held-out pairs: cross-validation, and the search of `auto`."""
