"""Cross approximations, which read only the entries that they ask for."""
