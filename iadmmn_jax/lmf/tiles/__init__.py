"""The objective of a table that is too large to hold: its sums tile by tile, and its metric."""
