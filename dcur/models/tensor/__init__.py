"""Decompositions along every dimension, and the hierarchical matrix form."""
