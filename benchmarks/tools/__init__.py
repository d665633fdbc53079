"""What the suites share: timing, reports and the peers."""
