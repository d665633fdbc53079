"""Minimisers of the quadratic model."""
