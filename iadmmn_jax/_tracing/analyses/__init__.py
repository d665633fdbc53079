"""What can be proved of a function from its jaxpr."""
