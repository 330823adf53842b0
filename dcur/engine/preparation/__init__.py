"""Centring, scaling and weights, applied to each block below every method."""
