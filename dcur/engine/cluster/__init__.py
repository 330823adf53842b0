"""What only a distributed Client needs."""
