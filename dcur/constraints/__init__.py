"""What limits or steers the choice: keep, allow, spacing, cost and target."""
