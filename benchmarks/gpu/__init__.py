"""What a GPU would run, and what a real one does."""
