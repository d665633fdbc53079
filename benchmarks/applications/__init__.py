"""Other problems, each beside the solver that its users would pick."""
