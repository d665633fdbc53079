"""The steps between two checks."""
