"""The pictures of a CUR or CX decomposition."""
