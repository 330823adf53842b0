"""Deterministic choices from a pass over all of the data: the default method, and DEIM."""
