"""What limits or steers the choice: keep, allow, spacing, quota, cost and target."""
