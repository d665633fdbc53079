"""How a solution moves with the problem's data."""
