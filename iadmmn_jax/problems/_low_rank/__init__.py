"""Low-rank models of a table."""
