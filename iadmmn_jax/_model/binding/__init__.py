"""Check a problem against a start, and trace its functions."""
