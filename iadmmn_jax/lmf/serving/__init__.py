"""What a fitted model answers: rankings, neighbours and new rows."""
