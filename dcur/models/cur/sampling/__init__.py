"""The published methods that draw columns and rows at random."""
