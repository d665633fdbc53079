"""Lists of pairs: their columns, which of those are the pair, and the table that they make."""
