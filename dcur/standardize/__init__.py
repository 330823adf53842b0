"""Centring, scaling and weighting of the data."""
