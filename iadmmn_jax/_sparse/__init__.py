"""Sparse symmetric matrices: filled from their products, and factored as a band with a border."""
