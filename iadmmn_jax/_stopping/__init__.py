"""The stopping test, which knows no method. docs/methods.md states its formulas."""
