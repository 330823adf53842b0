"""Column subset selection: a greedy search with swaps, under constraints."""
