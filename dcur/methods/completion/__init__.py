"""Low-rank models of data with gaps."""
