"""Low-rank completion of data with gaps."""
