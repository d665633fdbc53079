"""What a method sees of a problem: its checked functions, curvature and stationarity."""
