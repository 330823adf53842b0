"""Symmetric CUR of a kernel matrix that is never formed."""
